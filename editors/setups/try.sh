#!/bin/sh
# Takes an editor through break, reload and continue, with the set-up that docs/editors.md prints for it.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
program=$(realpath -es "${DAPPER_PYTHON:-$here/../../target/debug/dapper-python}")
PATH=$(dirname "$program"):$PATH
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

setup() {
    sed -n "/^\`\`\`$1\$/,/^\`\`\`\$/{/^\`\`\`/!p}" "$here/../../docs/editors.md" >"$work/$2"
}

# The editor stops on line 7 before the second sale, and makes the 2 a 100.
cat >"$work/shop.py" <<'END'
def price(count):
    return count * 2

def sell():
    total = 0
    for count in (1, 2, 3):
        total += price(count)
    with open(__file__ + ".total", "w") as file:
        print(total, file=file)

sell()
END

case "${1:-} $#" in
"emacs 1")
    setup elisp init.el
    HOME=$work timeout 300 emacs --batch --funcall package-initialize --load "$work/init.el" "$work/shop.py" \
        --load "$here/emacs.el"
    ;;
"neovim 2")
    setup lua init.lua
    HOME=$work timeout 300 nvim --headless -n --cmd "set runtimepath+=$2" -u "$work/init.lua" "$work/shop.py" \
        -S "$here/neovim.lua"
    ;;
*)
    echo "usage: $0 emacs | neovim NVIM_DAP_FOLDER" >&2
    exit 2
    ;;
esac

total=$(cat "$work/shop.py.total")
[ "$total" = 502 ] || { echo "$1: the total is $total, and not 2 + 200 + 300" >&2; exit 1; }
echo "$1: stopped, reloaded and continued to a total of $total"
