/** Uses the packaged extension as a person would. `--screenshot FILE` also takes the picture for the docs. */

import * as assert from "node:assert/strict";
import { spawn } from "node:child_process";
import * as fs from "node:fs";
import * as os from "node:os";
import * as path from "node:path";
import { test } from "node:test";
import { parseArgs } from "node:util";
import { DAPPER_PYTHON } from "../test/program";
import { printed, ROOT, Workbench } from "./workbench";

const SHOP = `def price(count):
    return count * 2


def sell(counts):
    total = 0
    sold = []
    for count in counts:
        total += price(count)
        sold.append(count)
        print(f"sold {count}, total {total}")
    print("closed with", total)


sell(range(1, 9))
`;

const { screenshot } = parseArgs({ options: { screenshot: { type: "string" } } }).values;
const home = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), "dapper-")));
const folder = path.join(home, "shop");
const code = new Workbench();

function write(name: string, content: string | object): void {
    fs.mkdirSync(path.dirname(path.join(folder, name)), { recursive: true });
    fs.writeFileSync(path.join(folder, name), typeof content === "string" ? content : JSON.stringify(content));
}

const status = (text: string | RegExp) => code.see(".statusbar-item", text);
const terminal = (text: string) => code.see(".xterm-rows", text);
const variable = (name: string, value: string) =>
    code.see(".debug-variables .expression", new RegExp(`^${name} =\\s*${value}$`));
const frame = (name: string, line: number) =>
    code.see(".debug-call-stack .stack-frame", new RegExp(`^${name}.*\\.py${line}:`));
const ended = () => code.seeNo(".statusbar.debugging");

/** Makes this the workspace's one setting. The window's title shows when VS Code has read it. */
async function configure(name: string, value: unknown): Promise<void> {
    write(".vscode/settings.json", { [name]: value, "window.title": name });
    await code.page.waitForFunction((title) => document.title.includes(title), name);
}

async function removeBreakpoints(): Promise<void> {
    await code.command("Remove All Breakpoints");
    await code.seeNo(".debug-breakpoints .breakpoint", /shop\.py|total/);
}

/** Sets or removes the one line breakpoint, and waits until VS Code lists it so. */
async function breakInLoop(isWanted: boolean): Promise<void> {
    await code.toggleBreakpoint("total += price(count)");
    await code[isWanted ? "see" : "seeNo"](".debug-breakpoints .breakpoint", "shop.py");
}

/** Continues, and waits for the next stop. */
async function continueTo(line: number, count: number): Promise<void> {
    await code.press("F5");
    await variable("count", String(count));
    await frame("sell", line);
}

const STEPS: Record<string, () => Promise<void>> = {
    async "F5 with no launch.json stops at a breakpoint"() {
        await code.open("shop.py");
        await code.command("View: Show Run and Debug");
        await breakInLoop(true);
        await code.press("F5");
        await variable("count", "1");
        await continueTo(9, 2);
        await terminal("sold 1, total 2");
    },

    async "an edit that is saved is what runs next"() {
        await code.retype("return count * 2", "return count * 100");
        await code.save();
        await status(/Reloaded shop\.py in \d+ ms/);
        await continueTo(9, 3);
        await terminal("sold 2, total 202");
        await variable("total", "202");
        if (screenshot) {
            await code.page.screenshot({ path: screenshot });
        }
    },

    async "a failure is a diagnostic on its line, and the old code runs on"() {
        await code.retype("return count * 100", "return count *");
        await code.save();
        await status("Cannot reload shop.py");
        await code.see(".squiggly-error");
        await continueTo(9, 4);
        await variable("total", "502");
        await code.command("Problems: Focus on Problems View");
        await code.see(".markers-panel .monaco-list-row", /SyntaxError.*\[Ln 2,/);
    },

    async "Ctrl+Alt+R saves and reloads, which clears the diagnostic"() {
        await code.retype("return count *", "return count * 1000");
        await code.press("Control+Alt+R");
        await status("Reloaded shop.py");
        await code.seeNo(".squiggly-error");
        await continueTo(9, 5);
        await variable("total", "4502");
    },

    async "warnings are in the output channel"() {
        await code.retype("sell(range(1, 9))", "sell(range(1, 8))");
        await code.save();
        await (await status(/Reloaded shop\.py.*warning/)).click();
        await code.see(".output-view .view-line", /warning:\sshop\.py:15/);
    },

    async "an expression watchpoint and Break on Value Change work side by side"() {
        await breakInLoop(false);
        await code.command("Dapper: Add Expression Watchpoint");
        await code.answer("Stop when", "len(sold");
        await code.notified("SyntaxError");
        await code.command("Dapper: Add Expression Watchpoint");
        await code.answer("Stop when", "len(sold)");
        await code.contextMenu(await variable("total", "4502"), "Break on Value Change");
        await code.see(".debug-breakpoints .breakpoint", "total");
        await continueTo(10, 5);
        await continueTo(11, 5);
        await code.see(".call-stack-state-message", "len(sold) changed");
        await code.command("Dapper: Remove Expression Watchpoint");
        await code.pick("len(sold)");
        await continueTo(10, 6);
        await continueTo(10, 7);
        await removeBreakpoints();
    },

    async "Restart Frame runs the call again"() {
        await code.contextMenu(await frame("sell", 10), "Restart Frame");
        await code.see(".debug-call-stack .stack-frame", /^sell.*\.py[56]:/);
        await code.press("F5");
        await ended();
        await code.command("Terminal: Focus on Terminal View");
        await terminal("closed with 36000");
        await code.seeNo(".statusbar-item", "Reloaded");
    },

    async "with autoOnSave off, a save waits for the command"() {
        await configure("dapper.hotReload.autoOnSave", false);
        await code.command("View: Show Run and Debug");
        await breakInLoop(true);
        await code.press("F5");
        await variable("count", "1");
        await code.retype("return count * 1000", "return count * 3");
        await code.save();
        await continueTo(9, 2);
        await variable("total", "1000");
        await code.command("Dapper: Hot Reload Current File");
        await status("Reloaded shop.py");
        await continueTo(9, 3);
        await variable("total", "1006");
    },

    async "a restarted session starts afresh, and reloads too"() {
        await code.command("Debug: Restart");
        await variable("count", "1");
        await code.seeNo(".statusbar-item", "Reloaded");
        await code.retype("return count * 3", "return count * 4");
        await code.press("Control+Alt+R");
        await status("Reloaded shop.py");
        await continueTo(9, 2);
        await variable("total", "4");
        await code.press("Shift+F5");
        await ended();
    },

    async "Run Without Debugging passes the breakpoint"() {
        await code.command("Debug: Start Without Debugging");
        await terminal("closed with 112");
        await ended();
    },

    async "a missing program is explained"() {
        await configure("dapper.path", "no/such/program");
        await code.open("shop.py");
        await code.press("F5");
        await code.notified(/no program at .*no\/such\/program.*cargo install/);
    },

    async "attaching needs no program on the editor's side"() {
        const program = spawn(DAPPER_PYTHON, ["run", "--listen", "0", "--wait-for-client", "shop.py"], { cwd: folder });
        try {
            const total = printed(program, /closed with (\d+)\n/);
            const port = Number(await printed(program, /127\.0\.0\.1:(\d+)/));
            const attach = { name: "Shop", type: "dapper-python", request: "attach", connect: { port } };
            write(".vscode/launch.json", { version: "0.2.0", configurations: [attach] });
            await code.command("View: Show Run and Debug");
            await code.see(".start-debug-action-item", "Shop");
            await code.press("F5");
            await variable("count", "1");
            await code.retype("return count * 4", "return count * 5");
            await code.press("Control+Alt+R");
            await status("Reloaded shop.py");
            await removeBreakpoints();
            await code.press("F5");
            assert.equal(await total, "140");
        } finally {
            program.kill();
        }
    },
};

test("the packaged extension in VS Code", async (t) => {
    t.after(async () => {
        await code.stop();
        fs.rmSync(home, { recursive: true, maxRetries: 5 });
    });
    write("shop.py", SHOP);
    write(".vscode/settings.json", {});
    // A copy, so that a rebuild cannot change it and the screenshot does not show where it was built.
    fs.cpSync(DAPPER_PYTHON, path.join(home, "bin/dapper-python"), { dereference: true });
    await code.start(home, folder, path.join(home, "bin"));
    // Each step starts where the last one left off, so the first failure ends the run.
    for (const [name, step] of Object.entries(STEPS)) {
        let hasPassed = false;
        await t.test(name, async () => {
            await step();
            hasPassed = true;
        });
        if (!hasPassed) {
            const picture = path.join(ROOT, "out/failure.png");
            await code.page.screenshot({ path: picture });
            throw new Error(`The window at the failure is in ${picture}`);
        }
    }
});
