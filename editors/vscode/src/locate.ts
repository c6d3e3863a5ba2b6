import * as fs from "node:fs";
import * as os from "node:os";
import * as path from "node:path";

export const PROGRAM = "dapper-python";

function isProgram(file: string): boolean {
    try {
        fs.accessSync(file, fs.constants.X_OK);
        return fs.statSync(file).isFile();
    } catch {
        return false;
    }
}

/** The program that the setting `dapper.path` names. Links are kept, since they mark a virtual environment. */
export function locate(setting: string, folder: string | undefined, search = process.env.PATH ?? ""): string | Error {
    const base = folder ?? os.homedir();
    const name = (setting.trim() || PROGRAM)
        .replace(/^(~|\$\{userHome\})(?=\/)/, () => os.homedir())
        .replace(/^\$\{workspaceFolder\}/, () => base);
    const isBare = path.basename(name) === name;
    const folders = isBare ? search.split(path.delimiter).filter(path.isAbsolute) : [base];
    const found = folders.map((it) => path.resolve(it, name)).find(isProgram);
    const problem = isBare ? `${name} is not on PATH` : `There is no program at ${path.resolve(base, name)}`;
    const install = `Install ${PROGRAM} by running "cargo install --locked --path ." in a clone of its repository`;
    return found ?? new Error(`${problem}. ${install}, or put its location in the setting "dapper.path".`);
}
