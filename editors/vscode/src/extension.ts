import * as vscode from "vscode";
import { Display, SHOW_OUTPUT } from "./display";
import { adapters, configurations } from "./launching";
import { PROGRAM } from "./locate";
import { Reloader } from "./reloader";
import { messageOf } from "./session";
import { Watchpoints } from "./watchpoints";

interface Program {
    display: Display;
    reloader: Reloader;
    watchpoints: Watchpoints;
}

/** By session id. */
const programs = new Map<string, Program>();
/** What the reload command is saving, so that the save does not reload it too. */
const saving = new Set<vscode.TextDocument>();

function forget(session: vscode.DebugSession): void {
    programs.get(session.id)?.display.dispose();
    programs.delete(session.id);
}

function track(session: vscode.DebugSession, output: vscode.OutputChannel): vscode.DebugAdapterTracker {
    const begin = () => {
        forget(session);
        const display = new Display(output);
        programs.set(session.id, {
            display,
            reloader: new Reloader(session, display),
            watchpoints: new Watchpoints(session),
        });
    };
    begin();
    return {
        onDidSendMessage({ type, event, body }) {
            // A restart keeps the session, but nothing that we knew of its program.
            if (type === "event" && event === "process") {
                begin();
            } else if (type === "event") {
                programs.get(session.id)?.reloader.onEvent(event, body);
                programs.get(session.id)?.watchpoints.onEvent(event, body);
            }
        },
    };
}

function active(): Program {
    const program = programs.get(vscode.debug.activeDebugSession?.id ?? "");
    if (!program) {
        throw new Error("No program is being debugged with Dapper Python. Start one with F5.");
    }
    return program;
}

async function reloadCurrentFile(): Promise<void> {
    const { reloader } = active();
    const document = vscode.window.activeTextEditor?.document;
    if (document?.uri.scheme !== "file") {
        throw new Error("Click in the file to reload, and try again.");
    }
    saving.add(document);
    const isSaved = !document.isDirty || (await document.save());
    saving.delete(document);
    const refusal = isSaved ? await reloader.reload(document.uri.fsPath) : "The file could not be saved.";
    if (refusal) {
        throw new Error(refusal);
    }
}

function reloadSaved(document: vscode.TextDocument): void {
    const isWanted = vscode.workspace.getConfiguration("dapper", document).get("hotReload.autoOnSave");
    if (isWanted && document.uri.scheme === "file" && !saving.has(document)) {
        for (const { reloader } of programs.values()) {
            void reloader.saved(document.uri.fsPath);
        }
    }
}

async function addWatchpoint(): Promise<void> {
    const { watchpoints } = active();
    const frame = vscode.debug.activeStackItem;
    if (!(frame instanceof vscode.DebugStackFrame)) {
        throw new Error("Stop the program first: a watchpoint belongs to the call that is selected in the Call Stack.");
    }
    const editor = vscode.window.activeTextEditor;
    const value = editor?.selection.isSingleLine ? editor.document.getText(editor.selection) : "";
    const prompt = "Stop when the value of this expression changes";
    const expression = (await vscode.window.showInputBox({ prompt, value, placeHolder: "len(queue)" }))?.trim();
    if (expression) {
        await watchpoints.add(expression, frame.frameId);
        vscode.debug.activeDebugConsole.appendLine(`Watching ${expression}`);
    }
}

async function removeWatchpoint(): Promise<void> {
    const { watchpoints } = active();
    if (watchpoints.all.length === 0) {
        throw new Error("There are no expression watchpoints.");
    }
    const items = watchpoints.all.map((watchpoint) => ({ label: watchpoint.expression, watchpoint }));
    const chosen = await vscode.window.showQuickPick(items, { placeHolder: "The watchpoint to remove" });
    if (chosen) {
        await watchpoints.remove(chosen.watchpoint);
        vscode.debug.activeDebugConsole.appendLine(`No longer watching ${chosen.label}`);
    }
}

function command(name: string, run: () => Promise<void>): vscode.Disposable {
    const complain = (error: unknown) => void vscode.window.showWarningMessage(messageOf(error));
    return vscode.commands.registerCommand(name, () => run().catch(complain));
}

export function activate({ subscriptions }: vscode.ExtensionContext): void {
    const output = vscode.window.createOutputChannel("Dapper");
    subscriptions.push(
        output,
        vscode.debug.registerDebugConfigurationProvider(PROGRAM, configurations),
        vscode.debug.registerDebugAdapterDescriptorFactory(PROGRAM, adapters),
        vscode.debug.registerDebugAdapterTrackerFactory(PROGRAM, {
            createDebugAdapterTracker: (session) => track(session, output),
        }),
        vscode.debug.onDidTerminateDebugSession(forget),
        vscode.workspace.onDidSaveTextDocument(reloadSaved),
        vscode.commands.registerCommand(SHOW_OUTPUT, () => output.show(true)),
        command("dapper.hotReload", reloadCurrentFile),
        command("dapper.addWatchpoint", addWatchpoint),
        command("dapper.removeWatchpoint", removeWatchpoint),
    );
}
