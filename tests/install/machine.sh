# shellcheck shell=bash
# A throwaway copy of this machine in the lab's `wall` namespace: the root under an overlay in memory,
# with no units but ours, and systemd as its first process. It cannot write to the real /sys or /proc/sys.

machine_prepare() {
    local base=/run/machine directory target
    root=$base/root
    mkdir -p "$base"/{upper,work,root,cgroup}
    mount -t overlay overlay -o "lowerdir=/,upperdir=$base/upper,workdir=$base/work" "$root"
    for directory in run tmp dev "${PWD#/}" {etc,usr/lib,usr/local/lib}/systemd/system{,-generators}; do
        mkdir -p "$root/$directory"
        mount -t tmpfs -o mode=755 tmpfs "$root/$directory"
    done
    for target in null zero full random urandom; do
        cp -a "/dev/$target" "$root/dev/"
    done
    for target in sysinit basic multi-user; do
        printf '[Unit]\nDefaultDependencies=no\n' >"$root/usr/lib/systemd/system/$target.target"
    done
    # Container images come with these, which keep packages from starting services and from having man pages.
    rm -f "$root"/usr/sbin/policy-rc.d "$root"/etc/dpkg/dpkg.cfg.d/*
    # Its triggers would index every man page of the machine.
    rm -f "$root/var/lib/man-db/auto-update"
    # In case this machine is itself a ratewall.
    rm -rf "$root"/{etc,var/lib}/ratewall

    # A second mount would reset the options of the first.
    if ! cgroup=$(findmnt --noheadings --first-only --types cgroup2 --output TARGET); then
        cgroup=$base/cgroup
        mount -t cgroup2 cgroup2 "$cgroup"
    fi
    cgroup=$(mktemp -d "$cgroup$(sed -n 's/^0:://p' /proc/self/cgroup)/ratewall-test-XXXXXXXX")
}

# Runs as the first process of the machine's namespaces.
machine_init() {
    set -e
    cd "$1"
    mount -t proc proc proc
    mount --bind -o ro proc/sys proc/sys
    mount -t sysfs sysfs sys
    mount -o remount,bind,ro sys
    mount -t cgroup2 cgroup2 sys/fs/cgroup
    mount -t bpf bpf sys/fs/bpf
    pivot_root . .
    umount --lazy .
    exec setpriv --bounding-set -sys_module,-sys_time,-sys_boot \
        env -i container=ratewall-test /usr/lib/systemd/systemd --unit multi-user.target
}

machine_boot() {
    (
        echo 0 >"$cgroup/cgroup.procs"
        exec nsenter --net=/run/netns/wall unshare --mount --pid --cgroup --ipc --uts --kill-child \
            bash -c "$(declare -f machine_init); machine_init $root"
    ) </dev/null &>/run/machine/boot.log &
    machine=$!
    lab_await "$machine" /run/machine/boot.log test -S "$root/run/systemd/private"
    init=$(pgrep --parent "$machine")
}

on_machine() {
    nsenter --target "$init" --mount --net --pid --cgroup --ipc --uts \
        env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C.UTF-8 "$@"
}

# The cgroup is the one thing that does not go with the namespaces.
machine_remove() {
    if [[ -n ${machine:-} ]]; then
        kill -KILL "${init:-$machine}" 2>/dev/null || true
        wait "$machine" 2>/dev/null || true
    fi
    find "$cgroup" -depth -type d -delete
}
