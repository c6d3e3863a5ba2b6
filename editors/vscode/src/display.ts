import * as vscode from "vscode";
import type { Problem, Status, View } from "./reloader";

export const SHOW_OUTPUT = "dapper.showOutput";
const ICONS = { ok: "check", warning: "warning", error: "error" };

function diagnostic(line: number, message: string): vscode.Diagnostic {
    const made = new vscode.Diagnostic(new vscode.Range(line - 1, 0, line - 1, Number.MAX_SAFE_INTEGER), message);
    made.source = "hot reload";
    return made;
}

/** Shows one session's reloads, until it ends. */
export class Display implements View {
    // An item with an id would come back with the text of the last session.
    private readonly item = vscode.window.createStatusBarItem(vscode.StatusBarAlignment.Left);
    private readonly diagnostics = vscode.languages.createDiagnosticCollection("dapper");
    private isDisposed = false;

    constructor(private readonly output: vscode.OutputChannel) {
        this.item.name = "Dapper Hot Reload";
        this.item.command = SHOW_OUTPUT;
    }

    log(line: string): void {
        this.output.appendLine(line);
    }

    show({ level, text, detail }: Status, problems: Problem[]): void {
        if (this.isDisposed) {
            return;
        }
        this.item.text = `$(${ICONS[level]}) ${text}`;
        this.item.tooltip = detail;
        this.item.backgroundColor =
            level === "ok" ? undefined : new vscode.ThemeColor(`statusBarItem.${level}Background`);
        this.item.show();
        this.diagnostics.clear();
        this.diagnostics.set(
            problems.flatMap(({ place, detail }): [vscode.Uri, vscode.Diagnostic[]][] =>
                place ? [[vscode.Uri.file(place.path), [diagnostic(place.line, detail)]]] : [],
            ),
        );
    }

    dispose(): void {
        this.isDisposed = true;
        this.item.dispose();
        this.diagnostics.dispose();
    }
}
