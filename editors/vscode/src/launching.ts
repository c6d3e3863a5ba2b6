import * as vscode from "vscode";
import { locate, PROGRAM } from "./locate";

function find(folder: vscode.WorkspaceFolder | undefined): string | Error {
    return locate(vscode.workspace.getConfiguration("dapper", folder).get("path", PROGRAM), folder?.uri.fsPath);
}

export const configurations: vscode.DebugConfigurationProvider = {
    resolveDebugConfiguration(folder, given) {
        // F5 with no launch.json gives no `request`.
        if (!given.request && vscode.window.activeTextEditor?.document.languageId !== "python") {
            throw new Error("Open the Python file to debug, or describe the program in launch.json.");
        }
        // biome-ignore lint/suspicious/noTemplateCurlyInString: VS Code fills it in.
        const current = { type: PROGRAM, request: "launch", name: "Dapper: Current File", program: "${file}" };
        const configuration = given.request ? given : { ...given, ...current };
        if (configuration.request !== "launch") {
            return configuration;
        }
        const program = find(folder);
        if (program instanceof Error) {
            throw program;
        }
        return { cwd: folder?.uri.fsPath, console: "integratedTerminal", ...configuration };
    },
};

export const adapters: vscode.DebugAdapterDescriptorFactory = {
    createDebugAdapterDescriptor({ workspaceFolder, configuration }) {
        const program = find(workspaceFolder);
        if (typeof program === "string") {
            return new vscode.DebugAdapterExecutable(program, ["dap"], { cwd: workspaceFolder?.uri.fsPath });
        }
        // A program that listens speaks the protocol itself, so attaching needs nothing on this machine.
        const { host, port } = configuration.connect ?? configuration;
        if (configuration.request === "attach" && port) {
            return new vscode.DebugAdapterServer(Number(port), host ?? "127.0.0.1");
        }
        throw program;
    },
};
