import * as assert from "node:assert/strict";
import * as fs from "node:fs";
import * as path from "node:path";
import { test } from "node:test";

const read = (name: string) => fs.readFileSync(path.resolve(__dirname, "../..", name), "utf8");

/** The names in the first column of a table in the debugger's manual. */
function documented(heading: string): string[] {
    const table = read("../../docs/debugger.md").split(`| ${heading} |`)[1]?.split("\n\n")[0] ?? assert.fail(heading);
    const cells = table
        .split("\n")
        .slice(2)
        .map((row) => row.split("|")[1] ?? "");
    return cells.flatMap((cell) => cell.match(/(?<=`)\w+(?=`)/g) ?? []);
}

test("the schema has each key that the manual has", () => {
    const { launch, attach } = JSON.parse(read("package.json")).contributes.debuggers[0].configurationAttributes;
    const both = documented("Key for both");
    assert.ok(both.includes("justMyCode"));
    for (const key of [...documented("Launch key"), ...both]) {
        assert.ok(key in launch.properties, `launch lacks ${key}`);
    }
    for (const key of ["connect", ...both]) {
        assert.ok(key in attach.properties, `attach lacks ${key}`);
    }
});
