#!/bin/sh
# Installs code-server beside this file, once. It needs Node 20 and a C++ compiler.
# The packages' install scripts download binaries from outside the registry, so they are left off:
# argon2 is raised to a release that carries its binary, and VS Code's native modules are compiled here.
# Only the search for files and text is lost, since it needs ripgrep.
set -eu
cd "$(dirname "$0")"
modules=$PWD/node_modules
! cmp -s package-lock.json "$modules/.installed" || exit 0

npm ci --ignore-scripts --no-audit --no-fund
(
    cd "$modules/code-server/lib/vscode"
    npm install --omit=dev --ignore-scripts --no-audit --no-fund
    for module in node-pty native-watchdog @vscode/spdlog; do
        "$modules/.bin/node-gyp" rebuild --silent --directory "node_modules/$module"
    done
    # Built-in extensions with code slow the start, and some send telemetry even with --disable-telemetry.
    grep -l '"main":' extensions/*/package.json | xargs dirname | xargs rm -r
)
cp package-lock.json "$modules/.installed"
