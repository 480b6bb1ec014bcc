# shellcheck shell=bash
# What every scenario of scripts/test-appliance is written with.
# shellcheck disable=SC2154 # scripts/guest.sh sets `lab` and the guest's variables

config=/etc/ratewall/ratewall.toml

fail() { echo "test-appliance: $*" >&2; exit 1; }
passed() { printf '%4d s  ok  %s\n' "$SECONDS" "$*"; }
same() { [[ $2 == "$3" ]] || fail "$1: expected '$3', got '$2'"; }

# succeeds COMMAND, refuses COMMAND TEXT: in the guest.
succeeds() {
    local output
    output=$(guest "$*") || fail "'$*' failed: $output"
}
refuses() {
    local output
    ! output=$(guest "$1") || fail "'$1' should have failed: $output"
    [[ $output == *"$2"* ]] || fail "'$1' should have said '$2': $output"
}

# eventually WHAT COMMAND...
eventually() {
    local deadline=$((SECONDS + 120))
    until "${@:2}"; do
        ((SECONDS < deadline)) || fail "gave up waiting for $1"
        sleep 0.3
    done
}

stats_match() {
    guest ratewall stats --json | jq --compact-output . >"$lab/stats.log" && jq --exit-status "$1" "$lab/stats.log" >/dev/null
}
stats_when() { eventually "$1" stats_match "$1"; }
free_hugepages() { guest cat /sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages; }
doctors_errors() {
    guest "ratewall doctor --json --config $config 2>/dev/null" | jq -r '.findings[] | select(.severity == "error").check' | xargs
}
drivers() { guest "for nic in $nics; do basename \$(readlink /sys/bus/pci/devices/\$nic/driver); done" | xargs; }

# fetch CLIENT CURL_ARGUMENTS...
fetch() { ip netns exec client curl -q --silent --show-error --noproxy '*' --max-time 60 --interface "$@"; }

# statuses CLIENT COUNT PATH [HOST]: tallies that many requests. Each has its own connection, so that every worker gets some.
statuses() {
    { fetch "$1" --no-show-error --header 'Connection: close' --output /dev/null --write-out '%{http_code}\n' \
        "http://${4:-10.0.0.1}$3?[1-$2]" || true; } | sort | uniq -c | awk '{ print $1 "x" $2 }' | xargs
}

start_ratewall() {
    succeeds "ratewall run --config $config >/dev/console 2>&1 & wall=\$!"
    eventually "ratewall to start" is_started
}
is_started() {
    guest "kill -0 \$wall" >/dev/null || fail "ratewall ended while starting"
    guest "test -S /run/ratewall/control.sock && ratewall stats" >/dev/null
}


stop_ratewall() { succeeds "kill \$wall && wait \$wall"; }

# boot MODEL CORES [PORT...]: starts a guest with a NIC for each port, by default outside and inside.
# Sets `nics` to their addresses.
boot() {
    local accelerator=${ACCELERATOR:-kvm}
    if ! guest_choose "$@"; then
        echo "NOT RUN: this QEMU has no $1; scripts/setup igb unpacks a newer one" >&2
        [[ -z ${CI:-} ]]
        exit
    fi
    if [[ -n $ACCELERATOR ]]; then
        guest_boot "$accelerator" 300 || fail "the guest did not boot"
    # Nested in another hypervisor, KVM may open and yet not run a guest.
    elif [[ ! -w /dev/kvm ]] || ! guest_boot kvm 10; then
        accelerator=tcg
        guest_boot tcg 300 || fail "the guest did not boot"
    fi
    nics=$(guest_address "${guest_ports[@]}")
    passed "the guest is up under $accelerator, with $2 cores and $1 NICs"
}

# Puts the clients on the outside cable, and nginx on the inside one.
attach_hosts() {
    guest_attach client outside 10.0.1.{1..5}/16 fd00:0:0:1::1/48
    guest_attach server inside 10.0.0.1/16 fd00::1/48 fd00:0:0:5a3::1/48
    serve_files
}

serve_files() {
    echo hello >"$lab/www/index.html"
    echo hello >"$lab/www/limited"
    head -c 2000000 /dev/urandom >"$lab/www/large"
    head -c 250000 /dev/urandom >"$lab/www/small"
    lab_listen='[::]:80 ipv6only=off' lab_start_nginx
}

# configure [LINE...]: writes the config, with a worker on each core. The lines go in [dataplane], and by default
# name the NICs outside and inside.
configure() {
    (($#)) || set -- "outside = '$(guest_address outside)'" "inside = '$(guest_address inside)'"
    printf '%s\n' "$@" "cores = [$(seq --separator ', ' 0 $((guest_cores - 1)))]" |
        sed '/^\[dataplane\]/r /dev/stdin' tests/appliance/ratewall.toml >"$lab/ratewall.toml"
    succeeds "mkdir -p ${config%/*} && echo $(base64 --wrap 0 "$lab/ratewall.toml") | base64 -d >$config"
}

# As a hypervisor, the firmware or an error on the bus may. Of QEMU's NICs, only igb has a function-level reset.
# ratewall trusts a NIC's count of sent frames only once it has seen it move, and a reset clears what it has not read.
reset_nic() {
    stats_when 'all(.ports[]; .xstats.tx_good_packets > 0)'
    succeeds "echo 1 >/sys/bus/pci/devices/$(guest_address "$1")/reset"
}

a_request_crosses() { fetch 10.0.1.1 --fail --max-time 3 http://10.0.0.1/ &>/dev/null; }
