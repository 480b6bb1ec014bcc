# shellcheck shell=bash
# The .deb and its unit, with systemd as the guest's first process, on bound NICs and hugepages.
# shellcheck disable=SC2154 # checks.sh and scripts/guest.sh set these

scenario_service() {
    mv "$(scripts/package "$lab")" "$lab/programs/ratewall.deb"
    rm "$lab"/programs/{ratewall,nic}
    guest_init=systemd boot igb 2
    attach_hosts
    install_the_package
    start_the_service
    restart_the_service
    stop_the_service
}

property() { guest systemctl show --value --property "$1" ratewall; }

# The guest has the machine's files, and no record of the packages that they came from.
install_the_package() {
    same "the first process" "$(guest cat /proc/1/comm)" systemd
    succeeds "/usr/bin/dpkg --force-depends --install /programs/ratewall.deb"
    configure
    # The lines of docs/install.md.
    succeeds "mkdir /etc/systemd/system/ratewall.service.d && printf '%s\\n' '[Service]'" \
        "'ExecStartPre=+/usr/sbin/ratewall-nic hugepages 320 0' 'ExecStartPre=+/usr/sbin/ratewall-nic bind $nics'" \
        ">/etc/systemd/system/ratewall.service.d/override.conf"
    passed "the package installs"
}

start_the_service() {
    succeeds "systemctl enable --now ratewall"
    same "the drivers" "$(drivers)" "vfio-pci vfio-pci"
    (($(free_hugepages) < 160)) || fail "ratewall took no hugepages"
    succeeds "grep -E '^Seccomp:.2' /proc/$(property MainPID)/status"
    eventually "the first request" a_request_crosses
    ! guest journalctl --unit ratewall | grep -iE 'warn|error|cannot|denied|not permitted|read-only' ||
        fail "ratewall complained in its sandbox"
    passed "the unit binds the NICs, reserves hugepages, and starts in its sandbox"

    limit_requests_and_connections
    limit_ipv6
    succeeds "ratewall set rule.requests.status 503 && systemctl reload ratewall"
    same "a request after a reload" "$(statuses 10.0.1.2 1 /limited)" 1x503
    same "restarts" "$(property NRestarts)" 0
    passed "it saves its config and reloads"
}

restart_the_service() {
    reset_nic inside
    eventually "a request after the reset" a_request_crosses
    same "restarts after the reset" "$(property NRestarts)" 1
    same "requests after the reset" "$(statuses 10.0.1.1 20 /)" 20x200
    passed "when a NIC is reset, systemd starts it again"

    succeeds "systemctl kill --signal KILL ratewall"
    eventually "a request after kill -9" a_request_crosses
    same "restarts after kill -9" "$(property NRestarts)" 2
    passed "after kill -9, systemd starts it again"
}

stop_the_service() {
    succeeds "systemctl stop ratewall"
    same "the result" "$(property Result)" success
    same "free hugepages after the stop" "$(free_hugepages)" 160
    passed "it stops cleanly, and gives its hugepages back"
}
