# shellcheck shell=bash
# A bond of two bound NICs, cabled to two that the guest's kernel has in a bond of its own. The guest is the client.
# shellcheck disable=SC2154 # checks.sh and scripts/guest.sh set these

scenario_lacp() {
    set_up_bonds
    start_on_bond "{ bond = ['$member1', '$member2'], mode = 'lacp' }"
    members_become no_partner no_partner
    stats_match '.ports[0].link == "down"' || fail "a bond with no partner is shown as up"
    passed "with no partner, the bond is down"

    make_linux_bond 802.3ad
    both_aggregate
    # Without the LACPDUs of an idle bond, Linux would give up after 3 s.
    sleep 8
    linux_distributes_on 2 || fail "Linux dropped a member of an idle bond"
    passed "both members carry traffic at both ends, also after a silence"
    limit_through_the_bond
    lose_member 1 down active
    both_aggregate
    lose_member 2 active down
    both_aggregate

    stop_ratewall
    start_on_bond "'net_bonding0,mode=4,slave=$member1,slave=$member2'"
    both_aggregate
    same "a request through net_bonding0" "$(guests_statuses 5 /)" 5x200
    passed "a hand-written net_bonding comes up too"
}

scenario_active_backup() {
    set_up_bonds
    start_on_bond "{ bond = ['$member1', '$member2'], mode = 'active-backup' }"
    members_become active standby
    make_linux_bond active-backup
    limit_through_the_bond
    lose_member 1 down active
    members_become standby active
    eventually "Linux to see both links" linux_has_both_links
    lose_member 2 active down
}

set_up_bonds() {
    boot e1000 2 loop1a loop2a inside loop1b loop2b
    guest_attach server inside 10.0.0.1/16 fd00::1/48 fd00:0:0:5a3::1/48
    serve_files
    member1=$(guest_address loop1a) member2=$(guest_address loop2a)
    succeeds "nic bind $member1 $member2 $(guest_address inside) && nic hugepages 256"
}

start_on_bond() {
    configure "outside = $1" "inside = '$(guest_address inside)'"
    start_ratewall
}

make_linux_bond() {
    local port
    local options="mode $1 miimon 100 xmit_hash_policy layer3+4"
    [[ $1 != 802.3ad ]] || options+=" lacp_rate fast"
    # The shell's own ip, which is busybox's, makes no bonds.
    succeeds "modprobe bonding max_bonds=0 && /bin/ip link add bond0 type bond $options"
    succeeds "ip link set bond0 up && ip address add 10.0.1.1/16 dev bond0"
    for port in loop1b loop2b; do
        succeeds "/bin/ip link set \$(ls /sys/bus/pci/devices/$(guest_address $port)/net) master bond0"
        eventually "Linux's bond to have a link" succeeds_quietly "grep -q 1 /sys/class/net/bond0/carrier"
    done
    eventually "Linux to see both links" linux_has_both_links
}

succeeds_quietly() { guest "$*" >/dev/null; }
linux_has_both_links() { [[ $(guest "grep -c 'MII Status: up' /proc/net/bonding/bond0") == 3 ]]; }
# Each has all of activity, short timeout, aggregation, sync, collecting and distributing, at both ends.
linux_distributes_on() { [[ $(guest "grep -c 'port state: 63' /proc/net/bonding/bond0") == $((2 * $1)) ]]; }
members_become() { stats_when "[.ports[0].bond.members[].state] == [\"$1\", \"$2\"]"; }

both_aggregate() {
    members_become active active
    eventually "Linux to use both members" linux_distributes_on 2
}

guests_statuses() {
    guest "curl -q -s -m 60 -H 'Connection: close' -o /dev/null -w '%{http_code}\n' 'http://10.0.0.1$2?[1-$1]'" |
        sort | uniq -c | awk '{ print $1 "x" $2 }' | xargs
}

limit_through_the_bond() {
    same "requests through the bond" "$(guests_statuses 30 /limited)" "20x200 10x429"
    passed "a limit is exact through the bond"
}

# lose_member 1|2 STATE STATE: pulls a cable under eight downloads, and puts it back once they have ended.
lose_member() {
    local n
    # Each stops reading until the cable is out.
    succeeds "rm -f /tmp/pulled /tmp/sum*; downloads=''"
    for n in {1..8}; do
        succeeds "curl -q -s -m 150 http://10.0.0.1/large | { until [ -e /tmp/pulled ]; do sleep 1; done; md5sum; } \
            >/tmp/sum$n & downloads=\"\$downloads \$!\""
    done
    stats_when '.connections.active >= 8'
    guest_link "loop$1a" off
    guest_link "loop$1b" off
    succeeds "touch /tmp/pulled; wait \$downloads"
    same "the downloads" "$(guest 'cat /tmp/sum*' | uniq -c | xargs)" "8 $(md5sum <"$lab/www/large" | xargs)"
    members_become "$2" "$3"
    guest_link "loop$1a" on
    guest_link "loop$1b" on
    passed "eight downloads outlast member $1"
}
