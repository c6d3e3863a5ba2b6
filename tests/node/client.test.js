// Drives the adapter with the client that VS Code's own adapters are tested with.
// DAPPER_PYTHON names the program under test.
const assert = require("node:assert/strict");
const fs = require("node:fs");
const os = require("node:os");
const path = require("node:path");
const { test } = require("node:test");
const { DebugClient } = require("@vscode/debugadapter-testsupport");

const SOURCE = `def price(count):
    return count * 2

def main():
    total = 0
    for count in (1, 2, 3):
        total += price(count)
    print("total", total)

main()
`;

test("launch, break, reload and continue", { timeout: 120_000 }, async (t) => {
    const folder = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), "dapper-client-")));
    const program = path.join(folder, "app.py");
    fs.writeFileSync(program, SOURCE);
    const client = new DebugClient(process.env.DAPPER_PYTHON, "dap", "dapper-python", undefined, true);
    client.defaultTimeout = 60_000;
    let printed = "";
    client.on("output", (event) => (printed += event.body.output));
    await client.start();
    t.after(async () => {
        await client.stop();
        fs.rmSync(folder, { recursive: true });
    });

    await client.hitBreakpoint({ program }, { path: program, line: 7 });
    const { threads } = (await client.threadsRequest()).body;
    const threadId = threads[0].id;
    await Promise.all([client.continueRequest({ threadId }), client.assertStoppedLocation("breakpoint", { line: 7 })]);
    const { stackFrames } = (await client.stackTraceRequest({ threadId })).body;
    const total = await client.evaluateRequest({ expression: "total", frameId: stackFrames[0].id });
    assert.equal(total.body.result, "2");

    fs.writeFileSync(program, SOURCE.replace("count * 2", "count * 100"));
    const [reply, result] = await Promise.all([
        client.customRequest("dapper/hotReload", { source: { path: program } }),
        client.waitForEvent("dapper/hotReloadResult"),
    ]);
    assert.equal(reply.body.reloadedModule, "__main__");
    assert.equal(result.body.path, program);

    await client.setBreakpointsRequest({ source: { path: program }, breakpoints: [] });
    const [exited] = await Promise.all([client.waitForEvent("exited"), client.continueRequest({ threadId })]);
    assert.equal(exited.body.exitCode, 0);
    assert.match(printed, /total 502/);
});
