#!/usr/bin/env bash
# The binary from `cargo install`, with the checkout hidden from it.
set -euo pipefail
# shellcheck source=tests/install/checks.sh
source tests/install/checks.sh
ratewall=$(realpath "$1")
install "$ratewall" "$lab/ratewall"
mount -t tmpfs tmpfs "$PWD"
cd "$lab"

cat >ratewall.toml <<END
[dataplane]
outside = "outside"
inside = "inside"
hugepages = "off"
max_flows = 1000
max_keys = 1000

[log]
syslog = "off"
$(rule twice 2/h)
END
STATE_DIRECTORY=$lab ip netns exec wall ./ratewall run --config ratewall.toml &>ratewall.log &
wall=$!
lab_await "$wall" ratewall.log ./ratewall stats
expect "200 200 429" statuses '/?twice' 3
kill "$wall"
wait "$wall"
passed "installed by cargo, it limits traffic"
