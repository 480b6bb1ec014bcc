#!/usr/bin/env bash
# The life of the .deb under a real systemd: install, configure, reload, crash, upgrade, purge.
set -euo pipefail
# shellcheck source=tests/install/checks.sh
source tests/install/checks.sh
# shellcheck source=tests/install/machine.sh
source tests/install/machine.sh

machine_prepare
log=$root/run/ratewall.log
config=$root/etc/ratewall/ratewall.toml
finish() {
    (($? == 0)) || cat "$log" >&2 || true
    machine_remove
}
trap finish EXIT
trap 'exit 130' INT TERM HUP
cp "$1" "$root/tmp/ratewall.deb"

# This machine has all of DPDK's plugins, and a user's has those that the package asks for.
dpdk_packages() { grep -oE 'librte-[a-z0-9.-]+' | sort -u; }
needed=$(dpkg-deb --field "$1" Depends | dpdk_packages) known=
# shellcheck disable=SC2016 # dpkg's variables
until [[ $needed == "$known" ]]; do
    known=$needed
    needed=$(xargs dpkg-query --show --showformat '${Package} ${Depends}\n' <<<"$known" | dpdk_packages)
done
while read -r package plugin; do
    [[ $'\n'$needed$'\n' == *$'\n'${package%%:*}$'\n'* ]] || echo "$root$plugin"
done < <(dpkg-query --search '*/dpdk/pmds-*/librte_*') | xargs rm -f

# There is no journal.
mkdir "$root/etc/systemd/system/ratewall.service.d"
printf '[Service]\nStandardOutput=append:/run/ratewall.log\n' >"$root/etc/systemd/system/ratewall.service.d/log.conf"
machine_boot

property() { on_machine systemctl show --value --property "$1" ratewall; }
install_package() { on_machine dpkg --install /tmp/ratewall.deb >/dev/null; }
is_running_anew() { [[ $(property SubState) == running && $(property MainPID) != "$1" ]]; }

install_package
expect inactive property ActiveState
expect disabled property UnitFileState
on_machine ratewall check >/dev/null
on_machine ratewall-nic --help | grep 'usage: ratewall-nic' >/dev/null
passed "it installs, and does not start"

expect "" on_machine sh -c 'zcat /usr/share/man/man1/ratewall.1.gz | groff -man -ww -Tascii -P-cbou 2>&1 >/tmp/page'
grep -q 'ratewall rule add' "$root/tmp/page" || fail "the man page lacks a command"
# shellcheck disable=SC2016 # for the machine's shell
expect reset-stats on_machine bash -c 'source /usr/share/bash-completion/completions/ratewall
    COMP_WORDS=(ratewall rese) COMP_CWORD=1; _ratewall ratewall rese ratewall; echo "${COMPREPLY[*]}"'
passed "the man page and the completions work"

expect "" on_machine sh -c 'systemd-analyze verify --man=no ratewall.service 2>&1'
on_machine systemd-analyze security --offline=true --threshold=45 ratewall.service | tail -n 1
passed "systemd finds the unit sound and confined"

! on_machine systemctl start ratewall 2>/dev/null || fail "it started with no ports"
grep -q 'dataplane.outside is missing' "$log" || fail "it did not say what is missing"
on_machine systemctl stop ratewall

# set_ports OUTSIDE INSIDE
set_ports() { sed -i -E "s/^(# )?outside = .*/outside = '$1'/; s/^(# )?inside = .*/inside = '$2'/" "$config"; }
set_ports outside inside
sed -i 's/^\[dataplane\]/&\nhugepages = "off"\nmax_flows = 1000\nmax_keys = 1000/' "$config"
rule first 2/h >>"$config"
# As a boot leaves a NIC.
ip -n wall link set dev outside down
ip netns exec wall ethtool -K outside gro on
on_machine systemctl --quiet enable --now ratewall
grep -q 'turned off rx-gro' "$log" || fail "it left GRO on"
on_machine ratewall stats >/dev/null
expect "200 200 429" statuses '/?first' 3
passed "once started, it limits traffic"

pid=$(property MainPID)
on_machine nsenter --target "$pid" --mount touch /var/lib/ratewall/other
for path in /etc/other /usr/other /var/lib/other; do
    ! on_machine nsenter --target "$pid" --mount touch "$path" 2>/dev/null || fail "the service can write $path"
done
chown nobody "$config"
on_machine ratewall set rule.first.status 503 >/dev/null
expect 503 statuses '/?first' 1
grep -q 'status = 503' "$config" || fail "the change was not saved"
expect nobody stat --format %U "$config"
passed "it can save its config, and cannot write elsewhere"

rule second 1/h >>"$config"
on_machine systemctl reload ratewall
expect "200 429" statuses '/?second' 2
cp "$config" "$lab/good.toml"
echo 'nonsense' >>"$config"
! on_machine systemctl reload ratewall 2>/dev/null || fail "a bad file was reloaded"
# shellcheck disable=SC2016 # sed's last line
for damage in '$a nonsense' '$a [api]\npassword_file = "absent"' '/^inside = /d' 's/^inside = .*/inside = "absent"/'; do
    sed "$damage" "$lab/good.toml" >"$config"
    install_package 2>"$lab/upgrade.log"
    grep -q 'old version is still running' "$lab/upgrade.log" || fail "the upgrade did not warn after: $damage"
    expect "$pid" property MainPID
done
expect 429 statuses '/?second' 1
passed "it reloads, and neither a reload nor an upgrade onto a bad file stops it"

cp "$lab/good.toml" "$config"
on_machine ratewall block 192.0.2.7 --for 1h >/dev/null
install_package
is_running_anew "$pid" || fail "the upgrade did not restart it"
cmp "$lab/good.toml" "$config"
expect enabled property UnitFileState
expect 200 statuses / 1
on_machine ratewall limited | grep 192.0.2.7 >/dev/null || fail "the block was forgotten"
passed "an upgrade restarts it, and keeps the config and the state"

for driver in af_packet af_xdp; do
    set_ports "net_${driver}0,iface=outside" "net_${driver}1,iface=inside"
    rule "$driver" 1/h >>"$config"
    on_machine systemctl restart ratewall
    pid=$(property MainPID)
    on_machine systemctl kill --signal KILL ratewall
    lab_await "$machine" "$log" is_running_anew "$pid"
    expect "200 429" statuses "/?$driver" 2
    passed "on $driver, it comes back from kill -9 and limits traffic"
done
! grep bpffs "$log" || fail "libxdp could not use /sys/fs/bpf"

printf '[Service]\nWatchdogSec=5s\nWatchdogSignal=KILL\n' >"$root/etc/systemd/system/ratewall.service.d/quick.conf"
set_ports outside inside
on_machine systemctl daemon-reload
on_machine systemctl restart ratewall
pid=$(property MainPID)
started=$(property WatchdogTimestampMonotonic)
was_pinged() { [[ $(property WatchdogTimestampMonotonic) != "$started" && $(property MainPID) == "$1" ]]; }
lab_await "$machine" "$log" was_pinged "$pid"
on_machine systemctl kill --signal STOP ratewall
lab_await "$machine" "$log" is_running_anew "$pid"
expect 200 statuses / 1
passed "the watchdog is fed, and replaces a frozen process"

on_machine dpkg --remove ratewall >/dev/null
expect inactive property ActiveState
[[ -s $config ]] || fail "removal took the config"
on_machine dpkg --purge ratewall >/dev/null
expect "" find "$root"/{etc,var/lib,etc/systemd/system/multi-user.target.wants} -maxdepth 1 -name 'ratewall*'
passed "removal stops it, and a purge leaves nothing"
