//! `action = "delay"` on requests.

use crate::harness::{Connection, Inside, OK, Outside, SIZES, WORKERS, Wall, client, get, millis, seconds};

const PACED: &str = "[[rule]]\nname = 'paced'\nrate = '1/s'\naction = 'delay'\nmax_delay = '3s'\nstatus = 429";

fn arrived(connections: &mut [Connection<'_>]) -> usize {
    connections.iter_mut().for_each(Connection::deliver);
    connections.iter().filter(|connection| connection.server.text() == get("/")).count()
}

#[test]
fn requests_reach_the_server_at_the_rate_and_are_refused_past_the_bound() {
    for workers in WORKERS {
        let wall = Wall::new(workers, PACED);
        let mut connections = wall.connect_many(client(1), 5);
        connections.iter_mut().for_each(|connection| connection.send(Outside, get("/")));
        assert_eq!(connections[4].client.statuses(), [429]);
        let counts = [990, 10, 1_000, 990, 10].map(|wait| (wall.advance(millis(wait)), arrived(&mut connections)).1);
        assert_eq!(counts, [1, 2, 3, 3, 4]);
        let stats = wall.stats();
        assert_eq!((stats.requests.admitted, stats.requests.delayed, stats.packets.held), (4, 3, 0));
    }
}

#[test]
fn neither_a_resend_nor_a_fin_overtakes_a_delayed_request() {
    let wall = Wall::new(2, PACED);
    let mut connection = wall.connect(client(1));
    connection.send(Outside, get("/first"));
    let second = connection.write(Outside, get("/second"));
    for _ in 0..3 {
        connection.transmit(Outside, second.clone());
    }
    connection.transmit(Outside, 0..second.end);
    connection.finish(Outside);
    connection.send(Inside, OK);
    assert_eq!((connection.server.text(), connection.server.acknowledged), (get("/first"), OK.len()));
    wall.advance(seconds(1));
    connection.deliver();
    assert_eq!((connection.server.text(), connection.server.saw_fin), (get("/first") + &get("/second"), true));
    assert_eq!((wall.dropped("delay_duplicate"), wall.stats().requests.seen), (2, 2));
}

#[test]
fn a_reset_frees_what_was_waiting() {
    let wall = Wall::new(1, PACED);
    let mut connections = wall.connect_many(client(1), 2);
    connections.iter_mut().for_each(|connection| connection.send(Outside, get("/")));
    assert_eq!(wall.stats().packets.held, 1);
    connections[1].reset(Outside);
    assert_eq!(wall.stats().packets.held, 0);
    wall.advance(seconds(2));
    assert_eq!(arrived(&mut connections), 1);
}

#[test]
fn with_no_room_to_wait_a_request_is_refused_and_costs_nothing() {
    let wall = Wall::with_sizes(ratewall_engine::Sizes { max_held: 16, ..SIZES }, &PACED.replace("3s", "60s"));
    let mut connections = wall.connect_many(client(1), 10);
    connections.iter_mut().for_each(|connection| connection.send(Outside, get("/")));
    assert_eq!((wall.stats().requests.delayed, wall.stats().requests.refused), (2, 7));
    wall.advance(seconds(3));
    assert_eq!((arrived(&mut connections), wall.served(client(1), &get("/"), 1)), (3, 1));
}
