# shellcheck shell=bash
# The same wire on each NIC that QEMU emulates and DPDK drives.
# shellcheck disable=SC2154 # checks.sh and scripts/guest.sh set these

scenario_virtio() {
    set_up virtio 2
    refuse_an_unready_machine
    run_the_wire 2 steered
    give_everything_back
}

scenario_e1000() {
    set_up e1000 2
    run_the_wire 1 handed_over
    give_everything_back
}

scenario_e1000e() {
    set_up e1000e 2
    run_the_wire 1 handed_over
    give_everything_back
}

# QEMU's vmxnet3 takes the RSS settings, and then receives all on the first queue.
scenario_vmxnet3() {
    set_up vmxnet3 2
    run_the_wire 2 handed_over
    give_everything_back
}

# It refuses a number of queues that is no power of two.
scenario_vmxnet3_three_workers() {
    set_up vmxnet3 3
    run_the_wire 2 handed_over
    give_everything_back
}

scenario_igb() {
    set_up igb 3
    run_the_wire 3 steered
    give_everything_back
}

scenario_reset() {
    set_up igb 2
    bind_the_nics
    start_ratewall
    survive_a_reset inside
    survive_a_reset outside
    give_everything_back
}

# set_up MODEL WORKERS
set_up() {
    boot "$@"
    attach_hosts
    configure
    kernel_drivers=$(drivers)
    [[ $kernel_drivers == "$1"*" $1"* ]] || fail "the kernel does not drive the NICs: $kernel_drivers"
    hugepages=$((80 * $2))
}

# run_the_wire QUEUES steered|handed_over
run_the_wire() {
    bind_the_nics
    start_on_hugepages "$1"
    [[ $2 != steered ]] || ! grep WARN "$lab/console.log" || fail "ratewall started with a warning"
    limit_requests_and_connections
    "ipv4_is_$2"
    limit_ipv6
    carry_traffic
    limit_bandwidth
    follow_the_link
    survive_a_kill
}

refuse_an_unready_machine() {
    refuses "ratewall run --config $config" vfio-pci
    same "doctor's errors on a new machine" "$(doctors_errors)" "driver driver hugepages"
    succeeds "ip address add 192.0.2.1/24 dev eth1"
    refuses "nic bind $nics" 192.0.2.1
    same "the drivers after a refusal" "$(drivers)" "$kernel_drivers"
    succeeds "ip address flush dev eth1"
    passed "an unbound NIC is not run on, and a NIC with an address is not bound"
}

bind_the_nics() {
    succeeds "nic bind $nics"
    same "the drivers" "$(drivers)" "vfio-pci vfio-pci"
    succeeds "nic hugepages $((2 * hugepages))"
    same "free hugepages" "$(free_hugepages)" "$hugepages"
    succeeds "ratewall doctor --config $config"
    passed "both NICs are on vfio-pci, hugepages are reserved, and doctor is content"
}

start_on_hugepages() {
    start_ratewall
    (($(free_hugepages) < hugepages)) || fail "ratewall took no hugepages"
    same "ports with $1 queue(s)" "$(grep -c "INFO.* $1 receive and $1 transmit queue" "$lab/console.log")" 2
    eventually "the first request" a_request_crosses
    passed "ratewall runs on hugepages, with $1 queue(s) on each port"
}

limit_requests_and_connections() {
    same "requests under a limit of 20" "$(statuses 10.0.1.2 50 /limited)" "20x200 30x429"
    same "another client's requests" "$(statuses 10.0.1.1 5 /limited)" 5x200
    same "connections under a limit of 10" "$(statuses 10.0.1.3 30 /)" "20x000 10x200"
    stats_when '.requests.refused == 30 and .connections.refused_rate == 20'
    passed "limits on requests and connections are exact across the workers"
}

handed_over() { jq -r '.packets | "\(.handed_over) of \(.received) packets were handed over"' "$lab/stats.log"; }

ipv4_is_steered() {
    # With a wrong key or table, half of them would be handed over.
    stats_when 'all(.workers[]; .received > 0) and (.packets | .handed_over * 10 < .received)'
    passed "RSS takes IPv4 to the right worker: $(handed_over)"
}

ipv4_is_handed_over() {
    stats_when '.packets | .handed_over * 5 > .received'
    passed "the worker that receives IPv4 shares it out: $(handed_over)"
}

limit_ipv6() {
    local before
    before=$(jq .packets.handed_over "$lab/stats.log")
    # RSS on the inside also reads a part of the server's prefix. Where that is all zeros, nothing is handed over.
    same "IPv6 requests under a limit of 20" "$(statuses fd00:0:0:1::1 50 /limited '[fd00:0:0:5a3::1]')" "20x200 30x429"
    stats_when ".packets.handed_over > $before"
    passed "IPv6 replies are handed between the workers, and the limit is still exact"
}

carry_traffic() {
    fetch 10.0.1.1 http://10.0.0.1/large | cmp - "$lab/www/large"
    fetch fd00:0:0:1::1 'http://[fd00::1]/large' | cmp - "$lab/www/large"
    passed "downloads arrive byte for byte, over IPv4 and IPv6"
}

limit_bandwidth() {
    local speed
    succeeds "ratewall set client.bandwidth_kbps 1000"
    speed=$(fetch 10.0.1.4 --output "$lab/shaped" --write-out '%{speed_download}' http://10.0.0.1/small)
    cmp "$lab/shaped" "$lab/www/small"
    # A tenth on top, for the burst.
    ((${speed%.*} * 8 <= 1100000)) || fail "a download under 1,000 kbit/s ran at $speed bytes a second"
    stats_when '.limits[] | select(.name == "client.bandwidth_kbps") | .exceeded > 0'
    passed "a limit of 1,000 kbit/s, set live, holds a download to $((${speed%.*} / 125)) kbit/s"

    stats_when '.packets | .held == 0 and .received + .generated == .sent + ([.dropped[]] | add)'
    passed "every packet is accounted for"
}

follow_the_link() {
    guest_link inside off
    stats_when '[.ports[] | .link, .link_losses] == ["up", 0, "down", 1]'
    guest_link inside on
    stats_when '[.ports[].link] == ["up", "up"]'
    eventually "a request with the cable back" a_request_crosses
    passed "a pulled cable shows in the statistics, and traffic resumes when it is back"
}

survive_a_kill() {
    expect_no_iommu_fault
    guest "kill -KILL \$wall; wait \$wall" >/dev/null || true
    ! fetch 10.0.1.5 --max-time 1 http://10.0.0.1/ &>/dev/null || fail "traffic has a way round ratewall"
    start_ratewall
    # VFIO cannot reset these, so they may read the dead process's rings until the driver has done it.
    [[ $guest_model != e1000* ]] || succeeds "dmesg -c"
    same "requests after a restart" "$(statuses 10.0.1.5 25 /limited)" "20x200 5x429"
    passed "after kill -9 it starts again on the same NICs, and limits"
}

has_ended() { ! guest "kill -0 \$wall" >/dev/null; }

# Only clients speak, so a dead outside NIC is given nothing to send.
has_recovered_or_ended() {
    a_request_crosses || has_ended
}

# survive_a_reset PORT
survive_a_reset() {
    local lines outcome="it recovers"
    eventually "a request before the reset" a_request_crosses
    lines=$(wc --lines <"$lab/console.log")
    reset_nic "$1"
    eventually "ratewall to notice that the $1 NIC was reset" has_recovered_or_ended
    tail --lines "+$((lines + 1))" "$lab/console.log" | grep -E "(WARN|ERROR|error).*$1" ||
        fail "ratewall did not say that the $1 NIC had failed"
    if has_ended; then
        ! guest "wait \$wall" || fail "ratewall ended with status 0"
        outcome="it ends with an error, and starts again"
        start_ratewall
        eventually "a request after the reset" a_request_crosses
    fi
    same "requests after the reset" "$(statuses 10.0.1.1 20 /)" 20x200
    passed "when the $1 NIC is reset, $outcome"
}

expect_no_iommu_fault() {
    local harmless='^$'
    # QEMU's vmxnet3 reads at address 0 while a port is being set up.
    [[ $guest_model != vmxnet3 ]] || harmless='DMA Read.* addr 0x0 '
    ! guest dmesg | grep 'DMAR: .*fault addr' | grep -v "$harmless" ||
        fail "a NIC reached for memory that was not mapped for it"
}

give_everything_back() {
    stop_ratewall
    same "free hugepages after the stop" "$(free_hugepages)" "$hugepages"
    succeeds "nic unbind $nics"
    same "the drivers after unbinding" "$(drivers)" "$kernel_drivers"
    expect_no_iommu_fault
    passed "it stops cleanly, and the kernel has its hugepages and NICs back"
}
