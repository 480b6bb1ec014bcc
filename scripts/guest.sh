# shellcheck shell=bash
# A QEMU guest with an IOMMU and NICs, in place of the `wall` of scripts/lab.sh. Source it after that.
#
#   client                     guest                      server
#   eth0 (a tap) ──── 0000:00:02.0  0000:00:04.0 ──── eth0 (a tap)
#
# The guest runs this machine's /usr, which it cannot change, on the kernel that scripts/setup unpacks.

guest_cache=.cache/guest

# guest_prepare PROGRAM...: makes the guest's files, with those programs on its PATH.
guest_prepare() {
    mount -t tmpfs tmpfs /run
    lab=/run/lab
    mkdir -p "$lab"/{www,programs,root/etc}
    cp "$@" "$lab/programs/"
    cp -R "$guest_cache/root/." "$lab/root/"
    cp -R /etc/alternatives /etc/ld.so.cache "$lab/root/etc/"
    cp scripts/guest-init "$lab/root/init"
    (cd "$lab/root" && find . | cpio --quiet --create --format=newc --owner=0:0) >"$lab/initramfs"
}

# guest_choose MODEL CORES [PORT...]: says what guest_boot is to boot. Each port is a NIC, and a tap of that name.
# Ports that are named like loop1a and loop1b have no tap, and are cabled to each other.
# Fails if no QEMU here has the model.
guest_choose() {
    guest_model=$1 guest_cores=$2 guest_ports=("${@:3}")
    ((${#guest_ports[@]})) || guest_ports=(outside inside)
    for guest_qemu in qemu-system-x86_64 .cache/qemu/run; do
        [[ $("$guest_qemu" -device "${1/virtio/virtio-net-pci},help" 2>/dev/null) != *netdev=* ]] || return 0
    done
    return 1
}

# guest_address PORT...: their PCI addresses. An igb keeps two slots, 0x10 above its own, for its virtual functions,
# so there is room for six.
guest_address() {
    local port index
    for port; do
        for index in "${!guest_ports[@]}"; do
            [[ ${guest_ports[index]} != "$port" ]] || printf '0000:00:%02x.0\n' $((2 + 2 * index))
        done
    done | xargs
}

# guest_boot kvm|tcg SECONDS: fails, leaving nothing running, unless the guest is up in that time.
# `guest_init=systemd` has that be the first process. `guest_plugins` names more of DPDK's drivers, such as net_bond.
guest_boot() {
    local deadline=$((SECONDS + $2)) line port address devices=()
    local device=$guest_model module=$guest_model plugin=net_$guest_model queues=''
    case $guest_model in
    virtio)
        device=virtio-net-pci,mq=on,vectors=$((2 * guest_cores + 4)),rss=on,iommu_platform=on,disable-legacy=on,rx_queue_size=1024
        module=virtio_net queues=,queues=$guest_cores
        ;;
    e1000e | igb) plugin=net_e1000 ;;
    esac
    for port in "${guest_ports[@]}"; do
        address=$(guest_address "$port")
        local netdev=tap,id=$port,ifname=$port$queues,script=no,downscript=no
        [[ $port != loop[0-9]* ]] || netdev=hubport,id=$port,hubid=${port:4:1}
        devices+=(
            -netdev "$netdev"
            -device "$device,netdev=$port,addr=${address#0000:00:},romfile="
        )
    done
    # The kernel puts the settings that it does not know in the first process's environment.
    local settings="guest_module=$module guest_plugins=\"$plugin ${guest_plugins:-}\" guest_init=${guest_init:-}"
    rm -f "$lab"/{shell,monitor}.{in,out}
    mkfifo "$lab"/{shell,monitor}.{in,out}
    # Open both ways, so that neither side waits for the other.
    exec {guest_commands}<>"$lab/shell.in" {guest_answers}<>"$lab/shell.out"
    "$guest_qemu" -nodefaults -no-user-config -no-reboot -display none \
        -accel "$1" -machine q35,kernel-irqchip=split -cpu max -smp "$guest_cores" -m $((512 + 384 * guest_cores)) \
        -device intel-iommu,intremap=on,caching-mode=on "${devices[@]}" \
        -virtfs local,path=/usr,mount_tag=usr,security_model=none,readonly=on,multidevs=remap \
        -virtfs "local,path=$lab/programs,mount_tag=programs,security_model=none,readonly=on" \
        -kernel "$guest_cache/vmlinuz" -initrd "$lab/initramfs" \
        -append "console=ttyS0 quiet panic=-1 intel_iommu=on no_timer_check mitigations=off cryptomgr.notests $settings" \
        -serial "file:$lab/console.log" -serial "pipe:$lab/shell" -monitor "pipe:$lab/monitor" &>"$lab/qemu.log" &
    guest_pid=$!
    while ((SECONDS < deadline)) && kill -0 "$guest_pid" 2>/dev/null; do
        read -r -t 1 -u "$guest_answers" line && [[ $line == *ready ]] && return
    done
    kill -KILL "$guest_pid" 2>/dev/null || true
    wait "$guest_pid" 2>/dev/null || true
    return 1
}

# guest_attach NAMESPACE PORT ADDRESS...: gives the far end of a NIC's cable to a new namespace.
guest_attach() {
    local address
    ip netns add "$1"
    ip link set dev "$2" netns "$1"
    ip -n "$1" link set dev "$2" name eth0
    ip netns exec "$1" sh -c 'echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_dad'
    ip -n "$1" link set dev eth0 up
    for address in "${@:3}"; do ip -n "$1" address add "$address" dev eth0; done
}

# guest_link PORT on|off: plugs or pulls a cable.
guest_link() { echo "set_link $1 $2" >"$lab/monitor.in"; }

# Runs one line of shell in the guest, with its output and its status.
guest() {
    local line
    echo "$*" >&"$guest_commands"
    while IFS= read -r -t 180 -u "$guest_answers" line; do
        [[ $line != status=* ]] || return "${line#status=}"
        echo "${line#|}"
    done
    echo "the guest did not answer: $*" >&2
    # From a subshell too, so that silence is never taken for a command's failure.
    kill -TERM $$
    exit 1
}
