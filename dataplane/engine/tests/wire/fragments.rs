//! IP fragments.

use crate::harness::*;

const ORDERS: [[usize; 3]; 6] = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];

/// Each IP version and order of three fragments, on one worker and on four.
fn variants() -> impl Iterator<Item = (usize, std::net::IpAddr, [usize; 3])> {
    let orders = |workers, address| ORDERS.map(|order| (workers, address, order));
    [1, 4]
        .into_iter()
        .flat_map(move |workers| both_versions().into_iter().flat_map(move |address| orders(workers, address)))
}

#[test]
fn a_datagram_is_charged_and_delivered_in_any_order() {
    for (workers, address, order) in variants() {
        let rule = "[[rule]]\ncount = 'bytes'\nkey = '$flow'\nrate = '1MB/day'\nburst = 6_300\naction = 'drop'";
        let wall = Wall::new(workers, rule);
        let path = wall.path(address).to_port(53);
        for from in [Outside, Inside] {
            let fragments = path.udp_fragments(from, 3_000, 1, 1_232);
            order.iter().for_each(|&n| wall.send(from, fragments[n].clone()));
            let seen = wall.take();
            assert_eq!(seen.len(), 3, "{address} {order:?}");
            assert!(fragments.into_iter().all(|frame| seen.contains(&Seen { to: from.other(), frame })));
        }
        assert_eq!(wall.stats().connections.attempted, 1);
        assert!(!wall.crosses(Outside, path.udp(Outside, 300)), "{address} {order:?}");
    }
}

#[test]
fn no_fragment_of_a_refused_datagram_passes() {
    for (workers, address, order) in variants() {
        let wall = Wall::new(workers, "[global]\nmax_connections = 1");
        wall.connect(client(2));
        let fragments = wall.path(address).udp_fragments(Outside, 3_000, 1, 1_232);
        order.iter().for_each(|&n| wall.send(Outside, fragments[n].clone()));
        wall.advance(seconds(1));
        assert_eq!((wall.take().len(), wall.stats().connections.refused_concurrency), (0, 1), "{address} {order:?}");
    }
}

#[test]
fn a_request_cannot_hide_in_fragments() {
    for (workers, address, order) in variants() {
        let wall = Wall::new(workers, &allow_requests(1));
        let mut connection = wall.connect(address);
        for id in [1, 2] {
            let range = connection.write(Outside, get("/"));
            let segment = connection.segment(Outside, range);
            let fragments = connection.path.tcp_fragments(Outside, &segment, id, 24);
            order.iter().for_each(|&n| wall.send(Outside, fragments[n].clone()));
            connection.deliver();
            assert_eq!(connection.server.text(), get("/"), "{address} {order:?}");
        }
        connection.send(Inside, OK);
        assert_eq!(connection.client.statuses(), [200, 429]);
    }
}

#[test]
fn a_fragment_whose_first_never_comes_is_not_held_for_long() {
    let wall = Wall::new(2, "[global]\nmax_connections = 1");
    wall.send(Outside, wall.path(client(1)).udp_fragments(Outside, 3_000, 1, 1_232).remove(1));
    wall.advance(seconds(1));
    assert_eq!((wall.stats().packets.held, wall.noticed("orphan_fragment")), (0, 1));
}
