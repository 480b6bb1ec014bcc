//! Segments that come late or twice, as the simulation has met them.

use smoltcp::wire::TcpPacket;

use crate::harness::*;

#[test]
fn a_late_copy_of_a_refused_request_stays_from_a_server_that_missed_its_reset() {
    for ends_by_reset in [false, true] {
        let wall = Wall::new(1, &allow_requests(1));
        let mut connection = wall.connect(client(1));
        assert_eq!(connection.request(&get("/")), Outcome::Status(200));
        let range = connection.write(Outside, get("/refused"));
        let request = connection.segment(Outside, range);
        connection.server.losses = 1;
        connection.inject(Outside, &request);
        assert_eq!((connection.client.statuses(), connection.server.is_reset), (vec![200, 429], false));
        if ends_by_reset {
            connection.reset(Outside)
        } else {
            connection.finish(Outside)
        }

        wall.advance(seconds(2));
        connection.inject(Outside, &request);
        assert_eq!(connection.server.text(), get("/"));
        wall.advance(seconds(11));
        wall.assert_nothing_is_left();
    }
}

#[test]
fn a_late_copy_of_the_servers_syn_does_not_undo_a_splice() {
    let wall = Wall::new(1, "[options]\nsyn_cookies = 'always'");
    let mut connection = wall.connect(client(1));
    assert_eq!(connection.request(&get("/")), Outcome::Status(200));
    let late = Segment { ack: connection.syn(Outside).seq.wrapping_add(1), ..connection.syn(Inside) };
    connection.inject(Inside, &late);
    assert_eq!(connection.request(&get("/")), Outcome::Status(200));
    assert_eq!(wall.stats().connections.admitted, 1);
}

#[test]
fn a_closed_window_that_is_overtaken_by_its_update_does_not_stall_the_connection() {
    let wall = Wall::new(1, &allow_requests(2));
    let mut connection = wall.connect(client(1));
    connection.send(Outside, get("/"));
    let path = connection.path;
    let mut closed = path.tcp(Outside, &connection.bare(Outside, ACK));
    let mut tcp = TcpPacket::new_unchecked(&mut closed[34..]);
    tcp.set_window_len(0);
    tcp.fill_checksum(&path.outside.ip().into(), &path.inside.ip().into());
    assert!(wall.crosses(Outside, closed));

    // The server has had the two in the right order, and sends before it hears more.
    let response = connection.write(Inside, format!("HTTP/1.1 200 OK\r\nContent-Length: 900\r\n\r\n{:900}", ""));
    for part in [0..500, 500..response.end] {
        wall.send(Inside, path.tcp(Inside, &connection.segment(Inside, part)));
    }
    connection.deliver();
    assert_eq!(connection.request(&get("/")), Outcome::Status(200));
}

#[test]
fn a_refusal_waits_for_a_response_that_is_resent_late() {
    let wall = Wall::new(1, &allow_requests(3));
    let mut connection = wall.connect(client(1));
    connection.send(Outside, get("/").repeat(4));
    let lost = connection.write(Inside, OK);
    connection.send(Inside, OK);
    wall.advance(seconds(20));
    connection.transmit(Inside, lost);
    connection.send(Inside, OK);
    assert_eq!(connection.client.statuses(), [200, 200, 200, 429]);
}

#[test]
fn a_late_copy_of_the_clients_syn_spares_what_is_still_to_be_resent() {
    let wall = Wall::new(1, &format!("[options]\nsyn_cookies = 'always'\n{}", allow_requests(1)));
    let late = Connection::new(&wall, wall.path(client(1))).syn(Outside);
    let inject_unheard = |connection: &Connection<'_>| {
        wall.send(Outside, connection.path.tcp(Outside, &late));
        wall.take();
    };

    let mut admitted = wall.connect(client(1));
    admitted.send(Outside, get("/"));
    admitted.client.losses = 1;
    admitted.send(Inside, OK);
    admitted.close();
    inject_unheard(&admitted);
    admitted.transmit(Inside, 0..OK.len());
    assert_eq!(admitted.client.text(), OK);

    let mut refused = wall.connect(client(1));
    refused.client.losses = usize::MAX;
    refused.send(Outside, get("/"));
    inject_unheard(&refused);
    refused.client.losses = 0;
    wall.advance(seconds(1));
    refused.deliver();
    assert_eq!(refused.client.statuses(), [429]);
}
