# shellcheck shell=bash
# Sourced by the other scripts.

# rustup's tools come first, and Debian leaves sbin out of an ordinary user's path.
PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH:/usr/sbin:/sbin

# A CI runner that is a service has one, and no lab may keep its state there.
unset STATE_DIRECTORY

# Sets `isolate` to a command prefix that runs its arguments as root in a private network, which
# the kernel removes with the last process in it.
find_isolation() {
    isolate=(unshare --net --mount)
    "${isolate[@]}" true 2>/dev/null && return
    isolate=(unshare --user --map-root-user --net --mount)
    "${isolate[@]}" mount -t sysfs sysfs /sys 2>/dev/null && return
    # Ubuntu 24.04 denies user namespaces to ordinary users.
    isolate=(sudo unshare --net --mount)
    command -v sudo >/dev/null && "${isolate[@]}" true && return
    echo "cannot make network namespaces: run as root, allow user namespaces, or start the container with --privileged" >&2
    return 1
}

# Follows find_isolation. Only the test programs run isolated, so cargo keeps its network and its own user.
cargo_test() {
    # The lab's tests mostly wait.
    local runner threads=${RUST_TEST_THREADS:-$((2 * $(nproc)))}
    runner=$(printf '"%s", ' "${isolate[@]}" env "PATH=$PATH" "CI=${CI:-}" RATEWALL_SYSLOG_SOCKET= "RUST_TEST_THREADS=$threads")
    runner+='"sh", "-c", "ip link set lo up && exec \"$@\"", "sh"'
    cargo test --workspace --locked --no-fail-fast --config "target.'cfg(all())'.runner = [$runner]" "$@"
}

# Prints the path of a Chromium, or fails. A snap cannot start in the lab's private /run.
find_browser() {
    local browser
    while read -r browser; do
        # Ubuntu has a link to snap itself, and a script that runs that link.
        [[ $(realpath "$browser") != */snap ]] && ! grep -qI /snap/bin/ "$browser" && echo "$browser" && return
    done < <(type -aP chromium google-chrome chromium-browser)
    return 1
}
