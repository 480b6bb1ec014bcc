//! Segments that their receiver would not take, and connections whose start we missed.

use ratewall_engine::Side;

use crate::harness::*;

/// With a wrong TCP checksum.
fn damaged(mut frame: Vec<u8>) -> Vec<u8> {
    *frame.last_mut().expect("a frame") ^= 0x55;
    frame
}

#[test]
fn a_damaged_or_misplaced_rst_or_fin_moves_no_state() {
    for address in both_versions() {
        let wall = Wall::new(2, &format!("[global]\nmax_connections = 1\n{}", allow_requests(1)));
        let mut connection = wall.connect(address);
        for flags in [RST, RST | ACK, FIN | ACK] {
            for from in Side::BOTH {
                let segment = connection.bare(from, flags);
                wall.send(from, damaged(connection.path.tcp(from, &segment)));
                for distance in [1 << 30, 3 << 30] {
                    connection.inject(from, &Segment { seq: segment.seq.wrapping_add(distance), ..segment.clone() });
                }
            }
        }
        wall.advance(seconds(200));
        assert!(wall.try_connect(address).is_none());
        assert_eq!([(); 2].map(|()| connection.request(&get("/"))), [200, 429].map(Outcome::Status));
    }
}

#[test]
fn a_damaged_or_misplaced_request_is_not_charged_and_hides_nothing() {
    let wall = Wall::new(2, &allow_requests(1));
    let mut connection = wall.connect(client(1));
    let decoy =
        Segment { data: b"POST / HTTP/1.1\r\nContent-Length: 999\r\n\r\n".into(), ..connection.bare(Outside, ACK) };
    wall.send(Outside, damaged(connection.path.tcp(Outside, &decoy)));
    connection.inject(Outside, &Segment { seq: decoy.seq.wrapping_add(1 << 30), ..decoy.clone() });
    connection.inject(Outside, &Segment { ack: decoy.ack.wrapping_add(1 << 30), ..decoy });
    assert_eq!((wall.dropped("bad_checksum"), wall.dropped("out_of_window")), (1, 2));
    assert_eq!([(); 2].map(|()| connection.request(&get("/"))), [200, 429].map(Outcome::Status));
}

#[test]
fn a_damaged_syn_is_not_charged() {
    let wall = Wall::new(1, "[global]\nconnections_per_second = 1");
    let connection = Connection::new(&wall, wall.path(client(1)));
    wall.send(Outside, damaged(connection.path.tcp(Outside, &connection.syn(Outside))));
    assert_eq!(wall.connect_many(client(1), 2).len(), 1);
}

#[test]
fn a_stray_syn_does_not_end_a_live_connection() {
    let wall = Wall::new(1, &allow_requests(1));
    let mut connection = wall.connect(client(1));
    wall.crosses(Outside, connection.path.tcp(Outside, &connection.successor().syn(Outside)));
    assert_eq!((wall.stats().connections.attempted, wall.active()), (1, 1));
    assert_eq!([(); 2].map(|()| connection.request(&get("/"))), [200, 429].map(Outcome::Status));
}

#[test]
fn a_download_older_than_the_process_goes_on_and_is_then_counted_and_inspected() {
    for workers in WORKERS {
        let wall = Wall::new(workers, &format!("[global]\nmax_connections = 1\n{}", allow_requests(2)));
        let mut old = [(); 2].map(|()| Connection::already_open(&wall, wall.path(client(1))));
        for connection in &mut old {
            connection.send(Inside, [b'x'; 50_000]);
            assert_eq!(connection.client.received.len(), 50_000);
        }
        let connections = wall.stats().connections;
        assert_eq!((connections.adopted, connections.active, connections.attempted), (2, 2, 0));
        assert!(wall.try_connect(client(2)).is_none());
        assert_eq!([(); 3].map(|()| old[0].request(&get("/"))), [200, 200, 429].map(Outcome::Status));
        old.iter_mut().for_each(Connection::close);
        assert_eq!(wall.connect_many(client(2), 3).len(), 1);
    }
}

#[test]
fn an_upload_older_than_the_process_goes_on() {
    let wall = Wall::new(2, &allow_requests(1));
    let mut connection = Connection::already_open(&wall, wall.path(client(1)));
    assert_eq!(connection.request(&"body ".repeat(9_000)), Outcome::Status(200));
    assert_eq!([(); 2].map(|()| connection.request(&get("/"))), [200, 429].map(Outcome::Status));
}

#[test]
fn a_response_to_an_unread_head_request_hides_no_later_response() {
    let wall = Wall::new(1, "[[rule]]\nname = 'two'\nkey = '$ip'\nconcurrent = 2\nstatus = 429");
    let mut connection = Connection::already_open(&wall, wall.path(client(1)));
    connection.send(Outside, "HEAD / HTTP/1.1\r\n\r\n");
    connection.send(Inside, "HTTP/1.1 200 OK\r\nContent-Length: 99999\r\n\r\n");
    assert_eq!([(); 5].map(|()| connection.request(&get("/"))), [Outcome::Status(200); 5]);
    assert_eq!(wall.tally("two"), (5, 0));
}

#[test]
fn a_fast_open_connection_frees_its_slot() {
    let wall = Wall::new(1, "[client]\nmax_connections = 1");
    let path = wall.path(client(1)).to_port(443);
    let script = [
        (Outside, 0, 0, SYN, "hello"),
        (Inside, 0, 6, SYN | ACK, ""),
        (Inside, 1, 6, ACK, "early"),
        (Outside, 6, 1, ACK, ""),
        (Outside, 6, 6, FIN | ACK, ""),
        (Inside, 6, 7, FIN | ACK, ""),
        (Outside, 7, 7, ACK, ""),
    ];
    for (from, seq, ack, flags, data) in script {
        assert!(wall.crosses(from, path.tcp(from, &Segment { seq, ack, flags, data: data.into() })));
    }
    assert_eq!((wall.stats().connections.admitted, wall.active()), (1, 0));
}

#[test]
fn a_dry_run_counts_a_request_in_a_syn_once_the_server_has_taken_it() {
    let wall = Wall::new(1, &format!("[options]\ndry_run = true\n{}", allow_requests(1)));
    for (taken, seen) in [(0, 0), (get("/").len() as u32, 1)] {
        let path = wall.path(client(1));
        for (from, ack, flags, data) in [(Outside, 0, SYN, get("/")), (Inside, 1 + taken, SYN | ACK, String::new())] {
            assert!(wall.crosses(from, path.tcp(from, &Segment { seq: 0, ack, flags, data: data.into() })));
        }
        assert_eq!((wall.stats().requests.seen, wall.stats().packets.held), (seen, 0));
    }
}

#[test]
fn a_connection_that_took_another_path_for_a_while_goes_on_and_is_limited() {
    for missed in [OK.len() as u32, 1 << 28] {
        let wall = Wall::new(1, &allow_requests(1));
        let path = wall.path(client(1));
        let crosses = |from, seq, ack, flags, data: &str| {
            wall.crosses(from, path.tcp(from, &Segment { seq, ack, flags, data: data.into() }))
        };
        assert!(
            crosses(Outside, 0, 0, SYN, "") && crosses(Inside, 0, 1, SYN | ACK, "") && crosses(Outside, 1, 1, ACK, "")
        );

        let (request, len) = (get("/"), get("/").len() as u32);
        let (asked, answered) = (1 + len, 1 + missed);
        wall.send(
            Outside,
            path.tcp(Outside, &Segment { seq: asked, ack: answered, flags: ACK, data: request.clone().into() }),
        );
        let [probe] = &wall.take()[..] else { panic!("not one probe") };
        assert_eq!((probe.to, probe.segment(&path).map(|probe| (probe.seq, probe.data.len()))), (Inside, Some((0, 0))));
        assert!(crosses(Inside, answered, asked, ACK, "") && crosses(Outside, asked, answered, ACK, &request));
        let (asked, seq) = (asked + len, answered);
        assert!(crosses(Inside, seq, asked, ACK, OK));
        assert!(!crosses(Outside, asked, answered + OK.len() as u32, ACK, &request));
        assert_eq!((wall.stats().requests.admitted, wall.stats().requests.refused), (1, 1));
    }
}

#[test]
fn segments_that_no_server_answers_take_no_slot_and_spend_no_budget() {
    let wall = Wall::new(2, &format!("[global]\nmax_connections = 1\n{}", allow_requests(1)));
    for _ in 0..20 {
        let mut forged = Connection::new(&wall, wall.path(client(1)));
        forged.send(Outside, get("/"));
    }
    assert_eq!(wall.served(client(1), &get("/"), 1), 1);
}
