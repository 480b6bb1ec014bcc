//! Floods from made-up sources, and the SYN cookies that stop them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ratewall_engine::Sizes;

use crate::harness::{
    ACK, Connection, Inside, OK, Outcome, Outside, Path, RST, SIZES, SYN, Segment, VLAN, WORKERS, Wall, both_versions,
    client, get, millis, seconds,
};

const ALWAYS: &str = "[options]\nsyn_cookies = 'always'\n";

fn forged(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(0xc612_0000 + number).into()
}

fn syn() -> Segment {
    Segment { seq: 7, flags: SYN, ..Segment::default() }
}

/// What becomes of a forged SYN that is passed on.
#[derive(Clone, Copy, Debug)]
enum Fate {
    Answered,
    ClosedPort,
    Unanswered,
    /// The address's real owner resets what it never asked for.
    ResetByOwner,
}

/// Sends forged SYNs, and gives the paths of those that reached the server.
fn flood_with(wall: &Wall, numbers: std::ops::Range<u32>, fate: Fate) -> Vec<Path> {
    let reaches = |path: &Path| {
        wall.send(Outside, path.tcp(Outside, &syn()));
        let has_arrived = wall.take().iter().any(|seen| seen.to == Inside);
        let replies: &[_] = match fate {
            Fate::Answered => &[(Inside, 9, SYN | ACK)],
            Fate::ClosedPort => &[(Inside, 0, RST | ACK)],
            Fate::Unanswered => &[],
            Fate::ResetByOwner => &[(Inside, 9, SYN | ACK), (Outside, 8, RST)],
        };
        for &(from, seq, flags) in replies.iter().filter(|_| has_arrived) {
            wall.send(from, path.tcp(from, &Segment { seq, ack: 8, flags, data: Vec::new() }));
            wall.take();
        }
        has_arrived
    };
    numbers.map(|number| wall.path(forged(number))).filter(reaches).collect()
}

fn flood(wall: &Wall, numbers: std::ops::Range<u32>) -> usize {
    flood_with(wall, numbers, Fate::Answered).len()
}

fn is_served(wall: &Wall, client: IpAddr) -> bool {
    wall.try_connect(client).is_some_and(|mut connection| {
        let is_served = connection.server.is_open() && connection.request(&get("/")) == Outcome::Status(200);
        connection.close();
        is_served
    })
}

#[test]
fn under_a_hundredfold_syn_flood_good_connections_complete_and_tables_stay_flat() {
    let limits = ["max_connections = 50", "connections_per_second = 200", "max_connections = 5000"];
    for (workers, limit) in WORKERS.into_iter().zip(limits) {
        let wall = Wall::new(workers, &format!("[global]\n{limit}\n[client]\nrequests_per_second = 1000"));
        let mut established = wall.connect(client(0));
        // 50 good connections a second, each of which resends its SYN after 1 s and 3 s as hosts do.
        let (mut waiting, mut completed, mut late_arrivals, mut sizes) = (Vec::new(), 0, 0, Vec::new());
        for step in 0..400 {
            late_arrivals += flood(&wall, step * 100..(step + 1) * 100) * usize::from(step >= 100);
            waiting.push(step);
            let due =
                |since: &mut u32| [0, 50, 150].contains(&(step - *since)) && is_served(&wall, client(*since as u16));
            completed += waiting.extract_if(.., due).count();
            assert_eq!(established.request(&get("/")), Outcome::Status(200));
            wall.advance(millis(20));
            sizes.extend([100, 399].contains(&step).then(|| wall.stats().tables));
        }
        assert_eq!((completed, late_arrivals), (400, 0), "{limit}");
        assert!(sizes[1].flows <= sizes[0].flows && sizes[1].keys <= sizes[0].keys + 300, "{sizes:?}");
        wall.advance(seconds(10));
        assert_eq!(flood(&wall, 0..1), 1, "cookies go on after the flood");
    }
}

#[test]
fn whatever_becomes_of_forged_syns_good_clients_get_in_at_their_first_try_within_a_second() {
    let limits = ["connections_per_second = 200", "connections_per_second = 60", "max_connections = 50"];
    for fate in [Fate::Answered, Fate::ClosedPort, Fate::Unanswered, Fate::ResetByOwner] {
        for (workers, limit) in WORKERS.into_iter().zip(limits) {
            let wall = Wall::new(workers, &format!("[global]\n{limit}"));
            for step in 0..100 {
                flood_with(&wall, step * 100..(step + 1) * 100, fate);
                assert!(is_served(&wall, client(step as u16)) || step < 45, "{fate:?} under {limit}, at step {step}");
                wall.advance(millis(20));
            }
        }
    }
}

#[test]
fn forged_syns_keep_no_slot_by_being_resent_or_blindly_acknowledged() {
    for again in [syn(), Segment { seq: 8, ack: 1_234, flags: ACK, data: Vec::new() }] {
        let wall = Wall::new(1, "[global]\nmax_connections = 50");
        assert!(is_served(&wall, client(0)));
        let admitted = flood_with(&wall, 0..50, Fate::Answered);
        for step in 1..100 {
            flood(&wall, step * 50..(step + 1) * 50);
            admitted.iter().for_each(|path| wall.send(Outside, path.tcp(Outside, &again)));
            assert!(is_served(&wall, client(step as u16)) || step < 45, "{again:?} at step {step}");
            wall.advance(millis(20));
        }
    }
}

#[test]
fn a_slow_handshake_that_gave_up_its_slot_to_a_flood_still_finishes() {
    let wall = Wall::new(1, "[global]\nmax_connections = 50");
    let mut slow = Connection::new(&wall, wall.path(client(1)));
    slow.client.losses = 1;
    slow.handshake();
    for step in 0..45 {
        flood(&wall, step * 50..(step + 1) * 50);
        wall.advance(millis(20));
    }
    assert_eq!(wall.active(), 0);
    slow.inject(Inside, &slow.syn(Inside));
    assert_eq!((slow.request(&get("/")), wall.active()), (Outcome::Status(200), 1));
}

#[test]
fn neither_a_server_that_is_down_nor_a_one_way_path_brings_out_cookies() {
    let acknowledged = Segment { seq: 8, ack: 10, flags: ACK, data: Vec::new() };
    let [down, one_way] = [1_000, 50].map(|rate| Wall::new(1, &format!("[global]\nconnections_per_second = {rate}")));
    for step in 0..150 {
        flood_with(&down, step * 2..(step + 1) * 2, Fate::ClosedPort);
        for path in flood_with(&one_way, step * 2..(step + 1) * 2, Fate::Unanswered) {
            assert!(one_way.crosses(Outside, path.tcp(Outside, &acknowledged)));
        }
        [&down, &one_way].into_iter().for_each(|wall| wall.advance(millis(20)));
    }
    assert!(one_way.stats().connections.refused_rate > 50);
    assert_eq!([down, one_way].map(|wall| wall.stats().connections.cookies_issued), [0, 0]);
}

#[test]
fn neither_an_empty_policy_nor_a_crowd_of_real_clients_brings_out_cookies() {
    assert_eq!(flood(&Wall::new(1, ""), 0..3_000), 3_000);
    let wall = Wall::new(1, "[global]\nmax_connections = 2000");
    assert_eq!(wall.connect_many(client(1), 4_000).len(), 2_000);
    wall.advance(seconds(3));
    assert_eq!((wall.connect_many(client(1), 1).len(), wall.stats().connections.cookies_issued), (0, 0));
}

#[test]
fn a_syn_gets_the_same_answer_whether_or_not_its_frame_has_room_for_it() {
    let wall = Wall::new(1, ALWAYS);
    for address in both_versions() {
        let tight = Path { tags: VLAN, ..wall.path(address) }.tcp_with(Outside, &syn(), 9, &[]);
        let padded = [&tight[..], &[0xff; 20]].concat();
        wall.send_burst(Outside, vec![tight.clone(), padded]);
        let answers = wall.take();
        assert!(answers.len() == 2 && answers[0] == answers[1] && answers[0].to == Outside, "{answers:?}");
        assert_eq!(answers[0].frame.len(), if address.is_ipv4() { 62 } else { 82 });
        assert!(answers[0].frame.len() > tight.len());
    }
    let stats = wall.stats();
    assert_eq!((stats.connections.cookies_issued, stats.packets.generated, wall.dropped("syn_cookie")), (4, 4, 4));
}

#[test]
fn a_spliced_connection_carries_data_and_meets_request_limits() {
    for client in both_versions() {
        let wall = Wall::new(2, &format!("{ALWAYS}[[rule]]\nname = 'two'\nrate = '2/h'\nstatus = 429"));
        let mut connection = wall.connect(client);
        let outcomes = [(); 3].map(|()| connection.request(&get("/")));
        assert_eq!(outcomes, [200, 200, 429].map(Outcome::Status));
        assert_eq!((connection.server.acknowledged, connection.server.is_reset), (2 * OK.len(), true));
        connection.close();
        let stats = wall.stats().connections;
        assert_eq!((stats.attempted, stats.cookies_issued, stats.cookies_returned, stats.active), (1, 1, 1, 0));
    }
}

#[test]
fn a_spliced_connection_outlasts_its_slot() {
    let wall = Wall::new(1, &format!("{ALWAYS}[[rule]]\nname = 'one'\nrate = '1/day'\nstatus = 429"));
    let mut connection = wall.connect(client(1));
    wall.leap(seconds(7_200));
    assert_eq!(wall.active(), 0);
    assert_eq!((connection.request(&get("/")), wall.active()), (Outcome::Status(200), 1));
    assert_eq!(connection.request(&get("/")), Outcome::Status(429));
}

#[test]
fn a_server_that_remembers_the_last_connection_on_those_ports_is_told_to_forget_it() {
    let wall = Wall::new(1, ALWAYS);
    let mut connection = Connection::new(&wall, wall.path(client(1)));
    connection.server.losses = 1;
    connection.handshake();
    wall.send(Inside, connection.path.tcp(Inside, &Segment { seq: 5, ack: 777, flags: ACK, data: Vec::new() }));
    let sent: Vec<_> = wall.take().iter().filter_map(|seen| Some((seen.to, seen.segment(&connection.path)?))).collect();
    assert!(matches!(sent[..], [(Inside, Segment { seq: 777, flags: RST, .. })]), "{sent:?}");
    wall.advance(millis(400));
    connection.deliver();
    assert_eq!(connection.request(&get("/")), Outcome::Status(200));
}

#[test]
fn a_cookie_is_good_for_its_own_connection_only_and_not_for_ever() {
    let wall = Wall::new(1, ALWAYS);
    let path = wall.path(client(1));
    wall.send(Outside, path.tcp(Outside, &syn()));
    let cookie = wall.take()[0].segment(&path).expect("our answer").seq;
    let returns = |path: Path, seq, ack| {
        wall.send(Outside, path.tcp(Outside, &Segment { seq, ack, flags: ACK, data: Vec::new() }));
        wall.advance(seconds(6));
        wall.stats().connections.cookies_returned
    };
    let good = cookie.wrapping_add(1);
    assert_eq!([returns(path, 8, good ^ 2), returns(path, 10, good), returns(wall.path(client(1)), 8, good)], [0; 3]);
    assert_eq!(returns(path, 7, good), 1, "a probe of the closed window returns it too");
    wall.advance(seconds(70));
    assert_eq!(returns(path, 8, good), 1);
}

#[test]
fn a_lost_syn_to_the_server_is_resent_and_a_dead_server_gets_the_client_a_reset() {
    let wall = Wall::new(1, ALWAYS);
    for (losses, is_reset) in [(5, false), (9, true)] {
        let mut connection = Connection::new(&wall, wall.path(client(1)));
        connection.server.losses = losses;
        assert!(connection.handshake());
        for _ in 0..200 {
            wall.advance(millis(100));
            connection.deliver();
        }
        assert_eq!((connection.server.is_open(), connection.client.is_reset), (!is_reset, is_reset));
    }
    assert_eq!(wall.active(), 1);
}

#[test]
fn a_closed_port_and_a_full_service_reset_a_client_that_returned_its_cookie() {
    let service = "[[service]]\nname = 'web'\naddress = '192.0.2.10'\nport = 80\nmax_connections = 1";
    let wall = Wall::new(1, &format!("{ALWAYS}{service}"));
    let mut closed = Connection::new(&wall, wall.path(client(1)));
    closed.server.losses = 1;
    closed.handshake();
    closed.inject(
        Inside,
        &Segment { seq: 0, ack: closed.syn(Outside).seq.wrapping_add(1), flags: RST | ACK, data: Vec::new() },
    );
    let (open, refused) = (wall.connect(client(1)), wall.connect(client(1)));
    assert_eq!([&closed, &open, &refused].map(|each| each.client.is_reset), [true, false, true]);
}

#[test]
fn ack_udp_and_rotating_ipv6_floods_push_out_no_good_flow() {
    let rotating = |number: u32| IpAddr::from(Ipv6Addr::from_bits(0x2001_0db9 << 96 | u128::from(number) << 64 | 1));
    type Maker<'a> = &'a dyn Fn(&Wall, u32) -> Vec<u8>;
    let kinds: [Maker<'_>; 3] = [
        &|wall, number| {
            wall.path(forged(number)).tcp(Outside, &Segment { seq: number, ack: 5, flags: ACK, data: Vec::new() })
        },
        &|wall, number| wall.path(forged(number)).udp(Outside, 60),
        &|wall, number| wall.path(rotating(number)).udp(Outside, 60),
    ];
    for make in kinds {
        let sizes = Sizes { workers: 2, max_flows: 400, max_keys: 2_000, ..SIZES };
        let wall = Wall::with_sizes(sizes, "[options]\noverflow = 'drop'\n[client]\nmax_connections = 2");
        let mut established = wall.connect_many(client(0), 2);
        for step in 0..100 {
            wall.send_burst(Outside, (0..100).map(|number| make(&wall, step * 100 + number)).collect());
            wall.take();
            assert!(is_served(&wall, client(1 + step as u16)), "step {step}");
            wall.advance(millis(20));
        }
        assert!(established.iter_mut().all(|each| each.request(&get("/")) == Outcome::Status(200)));
        assert!(wall.try_connect(client(0)).is_none(), "its key was forgotten");
        assert_eq!(wall.stats().connections.adopted, 0);
    }
}
