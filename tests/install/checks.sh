# shellcheck shell=bash
# What both installations share: a lab with nginx, and ways to check it.

fail() { echo "FAILED: $*" >&2; exit 1; }
passed() { echo "ok: $*"; }

(($$ == 1)) || fail "this needs namespaces of its own; run scripts/test-install"
# shellcheck source=scripts/lab.sh
source scripts/lab.sh
lab_up
echo hello >"$lab/www/index.html"
lab_start_nginx

# expect WANTED COMMAND...: the command prints just that.
expect() {
    local got
    got=$("${@:2}") || true
    [[ $got == "$1" ]] || fail "${*:2} gave '$got', not '$1'"
}

# statuses PATH COUNT: prints those of so many requests from the client.
statuses() {
    local all=() n
    for ((n = 0; n < $2; n++)); do
        all+=("$(ip netns exec client curl -q --silent --noproxy '*' --max-time 20 --output /dev/null \
            --write-out '%{http_code}' "http://10.0.0.1$1")")
    done
    echo "${all[*]}"
}

# rule NAME RATE: prints a rule on the path /?NAME.
rule() { printf '\n[[rule]]\nname = "%s"\nwhen = { query = "^%s$" }\nrate = "%s"\nstatus = 429\n' "$1" "$1" "$2"; }
