import { ask, type Session } from "./session";

export interface Watchpoint {
    expression: string;
    dataId: string;
    id?: number;
}

interface Breakpoint {
    id: number;
    verified: boolean;
    message?: string;
}

/**
 * One session's expression watchpoints. An extension cannot add to VS Code's data breakpoints,
 * so these go in the adapter's second list, and neither list disturbs the other.
 */
export class Watchpoints {
    all: readonly Watchpoint[] = [];

    constructor(private readonly session: Session) {}

    /** Rejects with the adapter's reason if it cannot watch the expression. */
    async add(expression: string, frameId: number): Promise<void> {
        type Info = { dataId?: string | null; description: string };
        const { dataId, description } = await ask<Info>(this.session, "dataBreakpointInfo", {
            name: expression,
            frameId,
        });
        if (!dataId) {
            throw new Error(description);
        }
        const added = (await this.set([...this.all.filter((it) => it.dataId !== dataId), { expression, dataId }])).at(
            -1,
        );
        if (!added?.verified) {
            throw new Error(added?.message);
        }
    }

    async remove({ dataId }: Watchpoint): Promise<void> {
        await this.set(this.all.filter((it) => it.dataId !== dataId));
    }

    onEvent(event: string, body: unknown): void {
        if (event === "breakpoint") {
            const { id, verified } = (body as { breakpoint: Breakpoint }).breakpoint;
            this.all = this.all.filter((it) => verified || it.id !== id);
        }
    }

    private async set(wanted: Watchpoint[]): Promise<Breakpoint[]> {
        const args = { breakpoints: wanted.map(({ dataId }) => ({ dataId })) };
        const { breakpoints } = await ask<{ breakpoints: Breakpoint[] }>(
            this.session,
            "dapper/setDataBreakpoints",
            args,
        );
        this.all = wanted.flatMap((it, index) =>
            breakpoints[index]?.verified ? { ...it, id: breakpoints[index].id } : [],
        );
        return breakpoints;
    }
}
