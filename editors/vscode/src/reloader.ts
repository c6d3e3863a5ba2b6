import * as fs from "node:fs";
import * as path from "node:path";
import { ask, messageOf, type Session } from "./session";

const RUNNING = "Hot reload requires the debugger to be stopped";
const WHILE_RUNNING = 'The program is running. Pause it and reload the file, or set "autoReload": true in launch.json.';

/** The body of the event `dapper/hotReloadResult`. */
interface Result {
    path: string;
    durationMs: number;
    warnings: string[];
}

/** The body of the event `dapper/hotReloadFailed`. */
interface Failure {
    module: string;
    message: string;
    hint: string;
    path?: string;
    line?: number;
}

export interface Status {
    level: "ok" | "warning" | "error";
    text: string;
    detail: string;
}

/** Why a file's saved text is not what the program runs. */
export interface Problem extends Status {
    place?: { path: string; line: number };
}

export interface View {
    log(line: string): void;
    show(status: Status, problems: Problem[]): void;
}

function real(file: string): string {
    try {
        return fs.realpathSync.native(file);
    } catch {
        return file;
    }
}

/** In a remote window, VS Code turns the paths in a standard answer into URIs before we see it. */
function fromEditor(name: string): string {
    return name.startsWith("vscode-remote:") ? decodeURIComponent(new URL(name).pathname) : name;
}

/** Asks one session for reloads, and keeps what the user should see of them, whoever asked. */
export class Reloader {
    /** By the real path of the file whose next reload settles it. */
    private readonly problems = new Map<string, Problem>();
    private queue: Promise<unknown> = Promise.resolve();
    /** The request that is under way, and whether an event has told of its failure. */
    private asking?: { file: string; hasFailed: boolean };

    constructor(
        private readonly session: Session,
        private readonly view: View,
    ) {}

    /** Resolves to the adapter's refusal, if it would not try. */
    reload(file: string): Promise<string | undefined> {
        const done = this.queue.then(() => this.request(file));
        this.queue = done;
        return done;
    }

    async saved(file: string): Promise<void> {
        // There is no answer before the program starts, after it ends, or if it is not being debugged.
        const asked = ask<{ applies_saves: boolean }>(this.session, "dapper/status").catch(() => undefined);
        const [status, isLoaded] = await Promise.all([asked, this.hasLoaded(file)]);
        if (isLoaded && !status?.applies_saves) {
            await this.reload(file);
        }
    }

    private async hasLoaded(file: string): Promise<boolean> {
        const loaded = ask<{ sources: { path: string }[] }>(this.session, "loadedSources");
        const { sources } = await loaded.catch(() => ({ sources: [] }));
        const wanted = real(file);
        const paths = sources.map((source) => fromEditor(source.path));
        return paths.includes(file) || paths.some((it) => real(it) === wanted);
    }

    onEvent(event: string, body: unknown): void {
        if (event === "dapper/hotReloadResult") {
            this.succeeded(body as Result);
        } else if (event === "dapper/hotReloadFailed") {
            this.failed(body as Failure);
        }
    }

    private async request(file: string): Promise<string | undefined> {
        const asking = { file, hasFailed: false };
        this.asking = asking;
        try {
            await ask(this.session, "dapper/hotReload", { source: { path: file } });
            return undefined;
        } catch (error) {
            if (asking.hasFailed) {
                return undefined;
            }
            const refusal = messageOf(error);
            const detail = refusal === RUNNING ? WHILE_RUNNING : refusal;
            // A file that was never loaded has nothing stale about it.
            if (await this.hasLoaded(file)) {
                this.note(file, { level: "warning", text: `${path.basename(file)} not reloaded`, detail });
            }
            return detail;
        } finally {
            this.asking = undefined;
        }
    }

    private succeeded({ path: file, durationMs, warnings }: Result): void {
        const settled = real(file);
        for (const [key, { place }] of this.problems) {
            if (key === settled || (place && real(place.path) === settled)) {
                this.problems.delete(key);
            }
        }
        const count = warnings.length;
        const summary = `Reloaded ${path.basename(file)} in ${Math.round(durationMs)} ms`;
        const text = count ? `${summary}, ${count} warning${count > 1 ? "s" : ""}` : summary;
        for (const line of [summary, ...warnings.map((warning) => `warning: ${warning}`)]) {
            this.view.log(line);
        }
        const problems = [...this.problems.values()];
        const status: Status = { level: count ? "warning" : "ok", text, detail: warnings.join("\n") || file };
        this.view.show(problems.at(-1) ?? status, problems);
    }

    private failed({ module, message, hint, path: at, line }: Failure): void {
        const file = this.asking?.file ?? at;
        if (this.asking) {
            this.asking.hasFailed = true;
        }
        const where = at ?? file;
        this.note(file, {
            level: "error",
            text: `Cannot reload ${file ? path.basename(file) : module}`.trim(),
            detail: `${message}\nThe program is still running the previous version.\nhint: ${hint}`,
            place: where ? { path: where, line: line || 1 } : undefined,
        });
    }

    /** A problem that is tied to no file could never be settled, so it is shown once and not kept. */
    private note(file: string | undefined, problem: Problem): void {
        if (file) {
            this.problems.delete(real(file));
            this.problems.set(real(file), problem);
        }
        const place = problem.place ? ` (${problem.place.path}:${problem.place.line})` : "";
        this.view.log(`${problem.text}${place}: ${problem.detail}`);
        this.view.show(problem, [...this.problems.values()]);
    }
}
