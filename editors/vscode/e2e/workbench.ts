/** Real VS Code for a script to drive: code-server on loopback, shown in headless Chromium. */

import { type ChildProcess, execFileSync, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import * as fs from "node:fs";
import * as path from "node:path";
import { type Browser, chromium, type Locator, type Page } from "playwright-core";
import { locate } from "../src/locate";

export const ROOT = path.resolve(__dirname, "../..");
const CODE_SERVER = path.join(ROOT, "e2e/code-server/node_modules/code-server/out/node/entry.js");
/** Only a step that has failed comes near this. */
const PATIENCE_MS = 180_000;
/** How long typed text may take to show, before it is typed again. */
const ECHO_MS = 10_000;

const SETTINGS = {
    "breadcrumbs.enabled": false,
    "debug.focusEditorOnBreak": false,
    "debug.internalConsoleOptions": "neverOpen",
    "debug.toolBarLocation": "docked",
    "editor.autoClosingBrackets": "never",
    "editor.hover.enabled": false,
    "editor.lightbulb.enabled": "off",
    "editor.minimap.enabled": false,
    "editor.quickSuggestions": { other: "off" },
    "extensions.ignoreRecommendations": true,
    "files.autoSave": "off",
    "remote.autoForwardPorts": false,
    "telemetry.telemetryLevel": "off",
    // The terminal takes the focus at times of its own, and must not swallow these commands' keys.
    "terminal.integrated.commandsToSkipShell": ["workbench.action.files.save", "dapper.hotReload"],
    // This keeps the terminal's text in the page.
    "terminal.integrated.gpuAcceleration": "off",
    "terminal.integrated.defaultProfile.linux": "sh",
    "terminal.integrated.profiles.linux": { sh: { path: "/bin/sh", env: { PS1: "$ " } } },
    "workbench.colorTheme": "Default Dark Modern",
    "workbench.editor.enablePreview": false,
    "workbench.hover.delay": 3_600_000,
    // A view that takes the focus late would close the palette.
    "workbench.quickOpen.closeOnFocusLost": false,
    "workbench.startupEditor": "none",
};

/** Resolves to the first group of `pattern`, once the child has printed it. */
export function printed(child: ChildProcess, pattern: RegExp): Promise<string> {
    return new Promise((resolve, reject) => {
        let text = "";
        for (const stream of [child.stdout, child.stderr]) {
            stream?.on("data", (chunk) => {
                text += chunk;
                const found = pattern.exec(text)?.[1];
                if (found) {
                    resolve(found);
                }
            });
        }
        child.on("error", reject).on("exit", () => reject(new Error(`${child.spawnargs.join(" ")} ended:\n${text}`)));
    });
}

export class Workbench {
    page!: Page;
    private server?: ChildProcess;
    private browser?: Browser;

    /** Installs the packaged extension into a new profile under `home`, and opens `folder`. */
    async start(home: string, folder: string, programFolder: string): Promise<void> {
        const executablePath = locate(process.env.CHROMIUM ?? "chromium", process.cwd());
        if (executablePath instanceof Error) {
            throw new Error("Chromium was not found. Install it, or set CHROMIUM to its path.");
        }
        const password = randomUUID();
        const env = {
            ...process.env,
            PATH: programFolder + path.delimiter + process.env.PATH,
            // Or a login shell would replace PATH.
            VSCODE_CLI: "1",
            PASSWORD: password,
            EXTENSIONS_GALLERY: "{}",
            XDG_CONFIG_HOME: home,
            XDG_DATA_HOME: home,
        };
        const user = path.join(home, "code-server/User");
        fs.mkdirSync(user, { recursive: true });
        fs.writeFileSync(path.join(user, "settings.json"), JSON.stringify(SETTINGS));
        execFileSync("node", [CODE_SERVER, "--install-extension", path.join(ROOT, "dapper-python.vsix")], { env });
        const off = ["telemetry", "update-check", "workspace-trust", "proxy"].map((name) => `--disable-${name}`);
        this.server = spawn("node", [CODE_SERVER, "--bind-addr", "127.0.0.1:0", ...off], { env, detached: true });
        const address = await printed(this.server, /listening on (http:\/\/127\.0\.0\.1:\d+\/)/);

        const args = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
        this.browser = await chromium.launch({ executablePath, args });
        this.page = await this.browser.newPage({ viewport: { width: 1200, height: 760 } });
        this.page.setDefaultTimeout(PATIENCE_MS);
        await this.page.goto(`${address}?folder=${encodeURIComponent(folder)}`);
        await this.page.locator("input[type=password]").fill(password);
        await this.page.keyboard.press("Enter");
        await this.see(".explorer-item");
        // This button appears once there is a debugger, and F5 and F9 do nothing until then.
        await this.command("View: Show Run and Debug");
        await this.see(".welcome-view .monaco-button", "Run and Debug");
    }

    async stop(): Promise<void> {
        await this.browser?.close();
        if (this.server?.pid && this.server.exitCode === null) {
            const ended = once(this.server, "exit");
            process.kill(-this.server.pid, "SIGKILL");
            await ended;
        }
    }

    find(selector: string, hasText?: string | RegExp): Locator {
        return this.page.locator(selector, { hasText }).filter({ visible: true }).first();
    }

    async see(selector: string, text?: string | RegExp): Promise<Locator> {
        const found = this.find(selector, text);
        await found.waitFor();
        return found;
    }

    async seeNo(selector: string, text?: string | RegExp): Promise<void> {
        await this.find(selector, text).waitFor({ state: "hidden" });
    }

    press(key: string): Promise<void> {
        return this.page.keyboard.press(key);
    }

    async command(title: string): Promise<void> {
        await this.press("F1");
        await this.find(".quick-input-box input").fill(`>${title}`);
        await this.pick(title);
    }

    async pick(label: string): Promise<void> {
        await this.find(".quick-input-list").getByText(label, { exact: true }).first().click();
    }

    async answer(prompt: string, text: string): Promise<void> {
        await this.see(".quick-input-message", prompt);
        await this.find(".quick-input-box input").fill(text);
        await this.find(".quick-input-box input").press("Enter");
    }

    async contextMenu(target: Locator, label: string): Promise<void> {
        await target.click({ button: "right" });
        const item = await this.see(".monaco-menu .action-item", label);
        await item.hover();
        await this.see(".monaco-menu .action-item.focused", label);
        await this.press("Enter");
    }

    async open(name: string): Promise<void> {
        await this.command("File: Focus on Files Explorer");
        await this.find(".explorer-item", name).click();
        await this.see(".tab.active", name);
    }

    /** The editor's line that is `text`, apart from its indentation. */
    private line(text: string): Locator {
        const pattern = text.replace(/[^\w ]/g, "\\$&").replaceAll(" ", "\\s");
        return this.find(".editor-instance .view-line", new RegExp(`^\\s*${pattern}$`));
    }

    /** Clicks in the margin, which unlike F9 depends on neither the focus nor the cursor. */
    async toggleBreakpoint(text: string): Promise<void> {
        const line = await this.line(text).boundingBox();
        const margin = await this.find(".editor-instance .glyph-margin").boundingBox();
        if (!line || !margin) {
            throw new Error(`The editor does not show \`${text}\``);
        }
        await this.page.mouse.click(margin.x + margin.width / 2, line.y + line.height / 2);
    }

    /**
     * Types over a line of a saved file, keeping its indentation. A stop or a reload moves the cursor
     * a little later, and nothing shows when, so the edit is checked and made again if it went astray.
     */
    async retype(text: string, replacement: string): Promise<void> {
        for (let attempt = 1; ; attempt++) {
            await this.line(text).click();
            await this.press("End");
            await this.press("Shift+Home");
            await this.page.keyboard.insertText(replacement);
            try {
                await this.line(text).waitFor({ state: "hidden", timeout: ECHO_MS });
                await this.line(replacement).waitFor({ timeout: ECHO_MS });
                break;
            } catch (error) {
                if (attempt === 5) {
                    throw error;
                }
                await this.command("File: Revert File");
                await this.seeNo(".tab.active.dirty");
            }
        }
        await this.see(".tab.active.dirty");
    }

    async save(): Promise<void> {
        await this.press("Control+S");
        await this.seeNo(".tab.active.dirty");
    }

    /** Waits for a notification, and dismisses it. */
    async notified(text: string | RegExp): Promise<void> {
        await this.see(".notification-list-item-message", text);
        await this.command("Notifications: Clear All Notifications");
    }
}
