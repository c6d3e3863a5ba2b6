import * as fs from "node:fs";
import * as os from "node:os";
import * as path from "node:path";
import type { TestContext } from "node:test";

const BUILT = path.resolve(__dirname, "../../../../target/debug/dapper-python");

/** The program under test. */
export const DAPPER_PYTHON = path.resolve(process.env.DAPPER_PYTHON ?? BUILT);

if (!fs.existsSync(DAPPER_PYTHON)) {
    throw new Error(`${DAPPER_PYTHON} does not exist. Run "cargo build", or set DAPPER_PYTHON.`);
}

export function temporaryFolder(t: TestContext): string {
    const folder = fs.mkdtempSync(path.join(os.tmpdir(), "dapper-"));
    t.after(() => fs.rmSync(folder, { recursive: true }));
    return folder;
}
