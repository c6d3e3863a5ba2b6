/** What the logic needs of a debug session. VS Code's `DebugSession` is one. */
export interface Session {
    customRequest(command: string, args?: object): PromiseLike<unknown>;
}

export async function ask<Body>(session: Session, command: string, args: object = {}): Promise<Body> {
    return (await session.customRequest(command, args)) as Body;
}

export function messageOf(error: unknown): string {
    return error instanceof Error ? error.message : String(error);
}
