/** The extension's logic, with the real adapter in place of VS Code's session. */

import * as assert from "node:assert/strict";
import * as fs from "node:fs";
import * as path from "node:path";
import { type TestContext, test } from "node:test";
import { DebugClient } from "@vscode/debugadapter-testsupport";
import { type Problem, Reloader, type Status } from "../src/reloader";
import { Watchpoints } from "../src/watchpoints";
import { DAPPER_PYTHON, temporaryFolder } from "./program";

const PRICES = "def price(n):\n    return n * 2\n";
const APP = `import time, prices
def fill(rows):
    for n in range(3):
        rows.append(n)
    return rows
fill([])
while True:
    time.sleep(0.01)
`;

/** Runs APP to line 3. The editor knows its folder by a link, as it does when a home folder is one. */
async function stopped(t: TestContext, configuration: Record<string, unknown> = {}) {
    const folder = path.join(temporaryFolder(t), "link");
    fs.symlinkSync(temporaryFolder(t), folder);
    const write = (name: string, text: string) => {
        fs.writeFileSync(path.join(folder, name), text);
        return path.join(folder, name);
    };
    write("prices.py", PRICES);
    const program = write("app.py", APP);
    const client = new DebugClient(DAPPER_PYTHON, "dap", "dapper-python", undefined, true);
    client.defaultTimeout = 120_000;
    const session = {
        customRequest: async (command: string, args?: object) => (await client.customRequest(command, args)).body,
    };
    const seen = { log: [] as string[], status: undefined as Status | undefined, problems: [] as Problem[] };
    const reloader = new Reloader(session, {
        log: (line) => seen.log.push(line),
        show: (status, problems) => Object.assign(seen, { status, problems }),
    });
    const watchpoints = new Watchpoints(session);
    for (const name of ["dapper/hotReloadResult", "dapper/hotReloadFailed", "breakpoint"]) {
        client.on(name, ({ body }) => {
            reloader.onEvent(name, body);
            watchpoints.onEvent(name, body);
        });
    }
    await client.start();
    t.after(() => client.stop());
    const until = async (action: () => Promise<unknown>) => {
        const [stop] = await Promise.all([client.waitForEvent("stopped"), action()]);
        return (await client.stackTraceRequest({ threadId: stop.body.threadId })).body.stackFrames[0] ?? assert.fail();
    };
    const breakAt = (...lines: number[]) =>
        client.setBreakpointsRequest({ source: { path: program }, breakpoints: lines.map((line) => ({ line })) });
    const configure = client
        .waitForEvent("initialized")
        .then(() => breakAt(3))
        .then(() => client.configurationDoneRequest());
    const frame = await until(() => Promise.all([client.launch({ program, ...configuration }), configure]));
    await breakAt();
    const threadId = (await client.threadsRequest()).body.threads[0]?.id ?? assert.fail();
    const value = async (expression: string) =>
        (await client.evaluateRequest({ expression, frameId: frame.id, context: "repl" })).body.result;
    const resume = () => client.continueRequest({ threadId });
    const pause = () => client.pauseRequest({ threadId });
    return { client, write, reloader, watchpoints, seen, frame, value, resume, pause, until, breakAt };
}

test("a save reloads a loaded file, and no other", async (t) => {
    const { write, reloader, seen, value } = await stopped(t);
    await reloader.saved(write("unused.py", "x = 1\n"));
    await reloader.saved(write("notes.txt", "x\n"));
    assert.deepEqual(seen.log, []);
    await reloader.saved(write("prices.py", PRICES.replace("2", "100")));
    assert.match(seen.status?.text ?? "", /^Reloaded prices\.py in \d+ ms$/);
    assert.equal(await value("prices.price(1)"), "100");
});

test("the command passes on a refusal", async (t) => {
    const { write, reloader, seen } = await stopped(t);
    assert.match((await reloader.reload(write("unused.py", ""))) ?? "", /^Module not loaded: /);
    assert.deepEqual(seen.problems, []);
});

test("a failure stays on its line until its own file reloads", async (t) => {
    const { write, reloader, seen, value } = await stopped(t);
    const file = write("prices.py", `${PRICES}RATE = {}["{eur}"]\n`);
    assert.equal(await reloader.reload(file), undefined);
    await reloader.saved(write("app.py", `${APP}# A remark.\n`));
    const places = seen.problems.map(({ place }) => [fs.realpathSync(place?.path ?? ""), place?.line]);
    assert.deepEqual(places, [[fs.realpathSync(file), 3]]);
    assert.equal(seen.status?.text, "Cannot reload prices.py");
    assert.match(seen.status.detail, /^KeyError: '\{eur\}'/);
    assert.equal(await value("prices.price(1)"), "2");
    await reloader.saved(write("prices.py", PRICES));
    assert.deepEqual([seen.status.level, seen.problems], ["ok", []]);
});

test("the program's own reloads are shown too", async (t) => {
    const { write, seen, value } = await stopped(t);
    write("prices.py", "\n\n\ndef (\n");
    await assert.rejects(value("__import__('hot').reload(prices)"));
    assert.deepEqual([seen.status?.level, seen.problems[0]?.place?.line], ["error", 4]);
    write("prices.py", PRICES.replace("2", "3"));
    await value("__import__('hot').reload(prices)");
    assert.deepEqual([seen.status?.level, seen.problems], ["ok", []]);
});

test("warnings are counted and logged", async (t) => {
    const { write, reloader, seen } = await stopped(t);
    await reloader.saved(write("app.py", APP.replace("fill([])", "fill([1])")));
    assert.match(seen.status?.text ?? "", /, 1 warning$/);
    assert.match(seen.log.at(-1) ?? "", /^warning: .*app\.py:6: /);
});

test("a save while the program runs is not applied, and says so until it is", async (t) => {
    const { write, reloader, seen, resume, pause, until } = await stopped(t);
    await resume();
    const file = write("prices.py", PRICES.replace("2", "100"));
    await reloader.saved(file);
    assert.equal(seen.status?.text, "prices.py not reloaded");
    assert.match(seen.status.detail, /^The program is running/);
    await until(pause);
    await reloader.reload(file);
    assert.deepEqual([seen.status.level, seen.problems], ["ok", []]);
});

test("a program that applies saves itself is left to do so", async (t) => {
    const { write, reloader, seen, client } = await stopped(t, { autoReload: true });
    const requests = t.mock.method(client, "customRequest");
    const reloaded = client.waitForEvent("dapper/hotReloadResult");
    await reloader.saved(write("prices.py", PRICES.replace("2", "100")));
    await reloaded;
    assert.ok(!requests.mock.calls.some((call) => call.arguments[0] === "dapper/hotReload"));
    assert.match(seen.status?.text ?? "", /^Reloaded prices\.py/);
});

test("expression watchpoints are added, removed, refused and ended", async (t) => {
    const { watchpoints, frame, resume, until, breakAt } = await stopped(t, { strictExpressionWatchPolicy: true });
    await watchpoints.add("rows[:1]", frame.id);
    await watchpoints.add("len(rows) > 1", frame.id);
    await watchpoints.add("len(rows) > 1", frame.id);
    await assert.rejects(watchpoints.add("len(", frame.id), /SyntaxError/);
    await assert.rejects(watchpoints.add("rows.__class__", frame.id), /policy/);
    assert.deepEqual(
        watchpoints.all.map((it) => it.expression),
        ["rows[:1]", "len(rows) > 1"],
    );
    await watchpoints.remove(watchpoints.all[0] ?? assert.fail());
    await breakAt(8);
    assert.equal((await until(resume)).name, "fill");
    assert.equal((await until(resume)).line, 8);
    assert.deepEqual(watchpoints.all, []);
});
