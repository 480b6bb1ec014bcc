//! Recognising a misconfigured wire from the counters, and saying the cure once.

use ratewall_shared::stats::Stats;

/// The notice that counts frames dropped by a port before any worker saw them.
pub(crate) const MISSED_BY_PORT: &str = "missed_by_port";

const OFFLOADS_OFF: &str = "ethtool -K IF tx off tso off gso off gro off";

pub(crate) struct Hints {
    /// Each counter still at zero, and what to say when it moves.
    pending: Vec<(&'static str, String)>,
}

impl Hints {
    pub(crate) fn new(mtu: u16) -> Self {
        let checksums = format!(
            "packets arrive with unfinished checksums, so TCP will hang: their sender left the \
             work to an offload that never ran, as veth does by default. On the peer end of each \
             port, run: {OFFLOADS_OFF}"
        );
        let oversize = format!(
            "dropping frames that are too long for an MTU of {mtu} (counted as \"oversize\"). For \
             jumbo frames, raise dataplane.mtu or the MTU of both interfaces (ip link set IF mtu \
             9000), and restart; to send full-size 802.1ad frames, a kernel interface needs 8 \
             bytes more. If an offload is merging segments, run on each port and on its veth \
             peer: {OFFLOADS_OFF}"
        );
        let truncated = format!(
            "IP packets arrive that are longer than their frames (counted as \
             \"truncated_frame\"). If a port is cutting them, raise dataplane.mtu from {mtu}, or \
             run on each port and on its veth peer: {OFFLOADS_OFF}"
        );
        let missed = format!(
            "a port is dropping frames before ratewall sees them (counted as \
             \"{MISSED_BY_PORT}\"). Under load, add to dataplane.cores or set dataplane.idle = \
             \"poll\"; if frames are longer than the MTU of {mtu}, raise dataplane.mtu"
        );
        let handoff = "a worker cannot keep up with the packets that are handed to it (counted as \"handoff_full\"). \
                       See which is busy in ratewall top, and add to dataplane.proxy_cores if its core is one of \
                       those, or else to dataplane.cores";
        let unnamed = "a trusted proxy has sent a request that names no client, so it counted against the proxy, \
                       or met no client limit or rule if that is exempt (counted as \"unnamed_client\"). Unless \
                       these are only its health checks, set client.address_from to what it sends";
        let untrusted = "a PROXY header has come from an address that is not trusted, so the client in it was not \
                         believed, and a proxied service refuses it (counted as \"untrusted_proxy_header\"). If the \
                         sender is your load balancer, add it to client.trusted_proxies";
        let tunnel = "a tunnel crosses the box (counted as \"tunnel\"). Its packets count against its outer source, \
                      and no limit sees the clients, connections or requests inside it. To limit those, put the box \
                      where the tunnel has ended";
        let unread = "frames arrive with MACsec, NSH, TRILL, FabricPath or over 78 bytes of link header (counted as \
                      \"unread_link_layer\"), and pass with no limit. Put the box where that wrapper is removed";
        let unanswered = "a refusal was carried out in silence (counted as \"no_return_label\"): its frames have MPLS \
                          labels or a like wrapper, and its connection had shown none for the way back";
        let unseen = "clients go on although no answer to their SYN has crossed, so their requests meet no limit \
                      (counted as \"unseen_handshake\"). Unless they are forged, some replies go round the box. Route \
                      both directions through it";
        let no_route = "no route leads to a packet's destination, or back to its source (counted as \"no_route\"). Set \
                        dataplane.gateway for each IP version, or add a [[dataplane.route]]";
        let spoofed = "packets arrive on the outside from addresses that are ratewall's own, inside, or no host's \
                       (counted as \"spoofed_source\"). Unless they are forged, correct the prefixes of dataplane.address \
                       and the routes, or swap dataplane.outside and dataplane.inside";
        let nat_ports = "source NAT has refused a connection, since its client held too many of the ports that were \
                         left towards each server (counted as \"nat_ports_exhausted\"). Add servers, or list each \
                         on more ports; lower options.udp_idle_timeout or tcp_idle_timeout; or set \
                         client.max_connections";
        let pending = vec![
            ("nat_ports_exhausted", nat_ports.to_owned()),
            ("unseen_handshake", unseen.to_owned()),
            ("unnamed_client", unnamed.to_owned()),
            ("untrusted_proxy_header", untrusted.to_owned()),
            ("no_route", no_route.to_owned()),
            ("spoofed_source", spoofed.to_owned()),
            ("tunnel", tunnel.to_owned()),
            ("unread_link_layer", unread.to_owned()),
            ("no_return_label", unanswered.to_owned()),
            ("handoff_full", handoff.to_owned()),
            ("unfinished_checksum", checksums),
            ("oversize", oversize),
            ("truncated_frame", truncated),
            (MISSED_BY_PORT, missed),
        ];
        Self { pending }
    }

    /// The hints that `stats` calls for and that have not been given yet.
    pub(crate) fn review(&mut self, stats: &Stats) -> Vec<String> {
        let has_moved = |counter: &str| {
            let count = stats.notices.get(counter).or(stats.packets.dropped.get(counter));
            count.is_some_and(|&count| count > 0)
        };
        let due = self.pending.extract_if(.., |(counter, _)| has_moved(counter));
        due.map(|(_, hint)| hint).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cure_is_given_once_when_its_counter_moves() {
        let mut hints = Hints::new(1500);
        let mut stats = Stats::default();
        stats.notices.insert("unfinished_checksum".into(), 0);
        assert!(hints.review(&stats).is_empty());

        stats.notices.insert("unfinished_checksum".into(), 3);
        assert!(matches!(&hints.review(&stats)[..], [cure] if cure.contains("ethtool -K")));

        stats.packets.dropped.insert("oversize".into(), 1);
        assert!(matches!(&hints.review(&stats)[..], [cure] if cure.contains("dataplane.mtu")));
        assert!(hints.review(&stats).is_empty());
    }
}
