import * as assert from "node:assert/strict";
import * as fs from "node:fs";
import * as os from "node:os";
import * as path from "node:path";
import { test } from "node:test";
import { locate } from "../src/locate";
import { temporaryFolder } from "./program";

test("the program is found on PATH or by the setting", (t) => {
    const root = temporaryFolder(t);
    const folders = ["folder", "text", "bin"].map((name) => path.join(root, name));
    const program = path.join(root, "bin/dapper-python");
    for (const folder of [...folders, path.join(root, "folder/dapper-python")]) {
        fs.mkdirSync(folder);
    }
    fs.writeFileSync(path.join(root, "text/dapper-python"), "");
    fs.writeFileSync(program, "", { mode: 0o755 });
    for (const setting of ["", "dapper-python"]) {
        assert.equal(locate(setting, root, folders.join(path.delimiter)), program);
    }
    const fromHome = `~/${path.relative(os.homedir(), program)}`;
    for (const setting of [program, "bin/dapper-python", `$\{workspaceFolder}/bin/dapper-python`, fromHome]) {
        assert.equal(locate(setting, root, ""), program);
    }
});

test("a missing program says how to install it", (t) => {
    const root = temporaryFolder(t);
    assert.match(String(locate("", root, root)), /dapper-python is not on PATH.*cargo install.*dapper\.path/);
    assert.match(String(locate("/no/such", root, root)), /no program at \/no\/such.*cargo install/);
});
