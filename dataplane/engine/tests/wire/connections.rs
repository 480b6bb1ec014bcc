//! Caps and rates on connections.

use crate::harness::*;

const SERVICE: &str = "[[service]]\nname = 'web'\naddress = '192.0.2.10'\nport = 80\n";

/// The same cap at each level where it can be set.
fn caps(cap: usize) -> [String; 4] {
    [
        format!("[global]\nmax_connections = {cap}"),
        format!("[client]\nmax_connections = {cap}"),
        format!("{SERVICE}max_connections = {cap}"),
        format!("[[rule]]\ncount = 'connections'\nkey = '$ip'\nconcurrent = {cap}"),
    ]
}

#[test]
fn a_cap_is_exact_with_flows_spread_over_the_workers() {
    for (workers, cap) in WORKERS.into_iter().flat_map(|workers| [(workers, 10), (workers, 1)]) {
        for policy in caps(cap) {
            let wall = Wall::new(workers, &policy);
            assert_eq!(wall.connect_many(client(1), 40).len(), cap, "{workers} workers: {policy}");
            let stats = wall.stats();
            assert_eq!((stats.connections.attempted, stats.connections.refused_concurrency), (40, 40 - cap as u64));
            assert_eq!(stats.workers.iter().filter(|worker| worker.flows > 0).count(), workers.min(cap));
        }
    }
}

#[test]
fn a_cap_is_exact_with_all_flows_on_one_worker() {
    for (workers, cap) in WORKERS.into_iter().flat_map(|workers| [(workers, 10), (workers, 1)]) {
        for policy in caps(cap) {
            let wall = Wall::new(workers, &policy);
            // Steering folds a port's bits in sevens, so these all come to the same.
            let path = |n: u16| Path { outside: (client(1), 32_768 + 129 * n).into(), ..wall.path(client(1)) };
            assert_eq!((0..40).filter_map(|n| Connection::open(&wall, path(n))).count(), cap, "{policy}");
            assert_eq!(wall.stats().workers.iter().filter(|worker| worker.flows > 0).count(), 1);
        }
    }
}

#[test]
fn only_a_service_cap_tells_the_client() {
    for (policy, is_told) in caps(1).into_iter().zip([false, false, true, false]) {
        let wall = Wall::new(1, &policy);
        wall.connect(client(1));
        let mut refused = Connection::new(&wall, wall.path(client(1)));
        assert!(!refused.handshake());
        assert_eq!(refused.client.is_reset, is_told, "{policy}");
    }
}

#[test]
fn every_way_of_ending_frees_the_slot_once() {
    type Ending = fn(&Wall);
    let endings: [(&str, Ending); 9] = [
        ("FIN from the client", |wall| wall.connect(client(1)).close()),
        ("FIN from the server", |wall| {
            let mut connection = wall.connect(client(1));
            connection.finish(Inside);
            connection.finish(Outside);
        }),
        ("RST from the client, twice", |wall| {
            let mut connection = wall.connect(client(1));
            (0..2).for_each(|_| connection.reset(Outside));
        }),
        ("RST from the server, then the client", |wall| {
            let mut connection = wall.connect(client(1));
            [Inside, Outside].into_iter().for_each(|side| connection.reset(side));
        }),
        ("a closed port", |wall| {
            let mut connection = Connection::new(wall, wall.path(client(1)));
            connection.server.losses = 1;
            connection.handshake();
            connection.inject(Inside, &Segment { seq: 0, ..connection.bare(Inside, RST | ACK) });
        }),
        ("an unanswered SYN", |wall| {
            let mut connection = Connection::new(wall, wall.path(client(1)));
            connection.server.losses = 1;
            connection.handshake();
            assert_eq!(wall.active(), 1);
            wall.advance(seconds(6));
        }),
        ("idle TCP", |wall| {
            wall.connect(client(1));
            wall.advance(seconds(19));
            assert_eq!(wall.active(), 1);
            wall.advance(seconds(2));
        }),
        ("idle UDP", |wall| {
            assert!(wall.crosses(Outside, wall.path(client(1)).udp(Outside, 100)));
            wall.advance(seconds(9));
            assert_eq!(wall.active(), 1);
            wall.advance(seconds(2));
        }),
        ("a refused request", |wall| {
            assert_eq!([(); 2].map(|()| wall.request(client(1), &get("/"))), [200, 429].map(Outcome::Status));
        }),
    ];
    let options = "[options]\ntcp_idle_timeout = '20s'\nudp_idle_timeout = '10s'";
    let policy = [options, &caps(2).join("\n"), &allow_requests(1)].join("\n");
    for (name, end) in endings {
        let wall = Wall::new(2, &policy);
        end(&wall);
        assert_eq!((wall.active(), wall.stats().services[0].active), (0, 0), "{name}");
        assert_eq!(wall.connect_many(client(1), 5).len(), 2, "{name}");
        wall.advance(seconds(400));
        let stats = wall.stats();
        assert_eq!((stats.connections.active, stats.tables.flows, stats.packets.held), (0, 0, 0), "{name}");
        assert_eq!(wall.connect_many(client(1), 5).len(), 2, "{name}");
    }
}

#[test]
fn a_connection_refused_by_a_rate_holds_no_slot() {
    let wall = Wall::new(2, "[global]\nmax_connections = 3\n[client]\nmax_connections = 2\nconnections_per_second = 1");
    assert_eq!(wall.connect_many(client(1), 10).len(), 1);
    assert_eq!((wall.active(), wall.stats().connections.refused_rate), (1, 9));
    wall.advance(seconds(1));
    assert!(wall.try_connect(client(1)).is_some());
    assert!(wall.try_connect(client(2)).is_some());
    assert!(wall.try_connect(client(3)).is_none());
}

#[test]
fn what_one_limit_refuses_costs_nothing_in_another() {
    for workers in WORKERS {
        for limit in ["connections_per_second", "max_connections"] {
            let wall = Wall::new(workers, &format!("[global]\nconnections_per_second = 10\n[client]\n{limit} = 2"));
            assert_eq!(wall.connect_many(client(1), 100).len(), 2);
            assert_eq!((2..30).filter_map(|n| wall.try_connect(client(n))).count(), 8, "{limit}");
        }
    }
}

#[test]
fn a_flood_is_tallied_whole_and_its_client_gets_in_as_soon_as_there_is_room() {
    let policy = |cap| format!("[client]\nmax_connections = {cap}\nconnections_per_second = 4\n{SERVICE}");
    let wall = Wall::new(1, &policy(1));
    let mut open = wall.connect(client(1));
    assert!(wall.connect_many(client(1), 50).is_empty());
    open.close();
    assert_eq!(wall.connect_many(client(1), 50).len(), 1);
    wall.reload(&policy(9));
    assert_eq!(wall.connect_many(client(1), 50).len(), 2);
    assert!(wall.try_connect(client(2)).is_some());
    wall.advance(seconds(1) / 4);
    assert_eq!(wall.connect_many(client(1), 50).len(), 1);
    assert_eq!(wall.tally("client.max_connections"), (202, 99));
    assert_eq!(wall.tally("client.connections_per_second"), (202, 97));
    let stats = wall.stats();
    assert_eq!((stats.connections.refused_concurrency, stats.connections.refused_rate), (99, 97));
}

#[test]
fn a_flow_that_opens_amid_its_clients_refusals_loses_no_datagram() {
    let wall = Wall::new(1, "[client]\nconnections_per_second = 10");
    assert_eq!((0..20).filter(|_| wall.crosses(Outside, wall.path(client(1)).udp(Outside, 100))).count(), 10);
    wall.advance(seconds(1) / 10);
    let [admitted, refused] = [(); 2].map(|()| wall.path(client(1)).udp(Outside, 100));
    wall.send_burst(Outside, vec![admitted.clone(), refused, admitted.clone()]);
    assert_eq!(wall.take().into_iter().map(|seen| seen.frame).collect::<Vec<_>>(), [admitted.clone(), admitted]);
}

#[test]
fn a_resent_syn_is_charged_once() {
    let wall = Wall::new(2, "[[rule]]\ncount = 'connections'\nrate = '2/day'");
    let mut connection = Connection::new(&wall, wall.path(client(1)));
    connection.server.losses = 4;
    // The last two come after the half-open connection has lost its slot.
    for wait in [1, 2, 4, 8] {
        assert!(!connection.handshake());
        wall.advance(seconds(wait));
    }
    assert!(connection.handshake());
    assert_eq!((wall.stats().connections.attempted, wall.active()), (1, 1));
    assert_eq!(wall.connect_many(client(1), 5).len(), 1);
}

#[test]
fn a_handshake_that_lost_its_slot_cannot_exceed_the_cap() {
    let wall = Wall::new(2, "[global]\nmax_connections = 1");
    let mut late = Connection::new(&wall, wall.path(client(1)));
    late.server.losses = 1;
    late.handshake();
    wall.advance(seconds(6));
    let mut other = wall.connect(client(2));
    assert!(!late.handshake());
    other.close();
    assert!(late.handshake());
    assert_eq!(wall.active(), 1);
}

#[test]
fn tcp_and_udp_share_a_cap() {
    let wall = Wall::new(2, "[client]\nmax_connections = 2");
    wall.connect(client(1));
    let [first, second] = [(); 2].map(|()| wall.path(client(1)).to_port(53));
    assert!(wall.crosses(Outside, first.udp(Outside, 100)));
    assert!(!wall.crosses(Outside, second.udp(Outside, 100)));
    assert!(wall.crosses(Inside, first.udp(Inside, 100)) && wall.crosses(Outside, first.udp(Outside, 100)));
    assert!(wall.try_connect(client(1)).is_none());
}

#[test]
fn connections_from_the_inside_meet_no_limit() {
    let wall = Wall::new(2, "[global]\nmax_connections = 1\nbandwidth_kbps = 16");
    for _ in 0..3 {
        let mut connection = Connection::new(&wall, wall.path(client(1)).to_port(50_000));
        connection.inject(Inside, &connection.syn(Inside));
        connection.send(Outside, [0; 20_000]);
        assert_eq!(connection.server.received.len(), 20_000);
    }
    assert_eq!((wall.stats().connections.attempted, wall.active()), (0, 0));
}

#[test]
fn a_reconnect_from_the_same_port_is_a_new_connection_charged_once() {
    type Ending = fn(&mut Connection<'_>);
    let endings: [(&str, Ending); 4] = [
        ("FIN", |old| old.close()),
        ("RST", |old| old.reset(Outside)),
        ("an end that we missed", |_| {}),
        ("a last ACK that we missed", |old| {
            old.finish(Outside);
            old.client.losses = 1;
            old.finish(Inside);
        }),
    ];
    for (name, end) in endings {
        let wall = Wall::new(2, &format!("[client]\nmax_connections = 1\n{}", allow_requests(2)));
        let mut old = wall.connect(client(1));
        assert_eq!(old.request(&get("/")), Outcome::Status(200));
        end(&mut old);
        let mut new = old.successor();
        assert!(new.handshake(), "{name}");
        assert_eq!((wall.stats().connections.attempted, wall.active()), (2, 1), "{name}");
        assert_eq!([(); 2].map(|()| new.request(&get("/"))), [200, 429].map(Outcome::Status), "{name}");
    }
}
