//! Which server a new connection gets.

use crate::harness::pool::{POOL, per_server, pool, server_of, tally};
use crate::harness::{Lab, client, run};

on_one_and_two_workers!(
    round_robin_follows_the_weights,
    least_connections_fills_the_emptiest,
    persistence_moves_only_the_clients_of_a_server_that_goes,
);

fn round_robin_follows_the_weights(workers: usize) {
    let lab = Lab::new().with_backends(3);
    let wall = lab.start_pool(workers, &pool("", &["weight = 100", "weight = 200", "weight = 500"]));
    for _round in 0..3 {
        assert_eq!(tally((1..=8).map(|n| lab.served_by(client(n)))), [1, 2, 5]);
    }
    wall.stats_when(|stats| per_server(stats, |server| server.connections) == [3, 6, 15]);
}

fn least_connections_fills_the_emptiest(workers: usize) {
    let lab = Lab::new().with_backends(2);
    let wall = lab.start_pool(workers, &pool("schedule = 'least_connections'", &["weight = 1", "weight = 2"]));
    let mut open: Vec<_> = (1..=9).map(|n| lab.connect(client(n), POOL)).collect();
    wall.servers_hold(&[3, 6]);

    open.retain_mut(|stream| server_of(stream) == 2);
    wall.servers_hold(&[0, 6]);
    assert_eq!([1, 2, 3].map(|n| lab.connect(client(n), POOL)).each_mut().map(server_of), [1; 3]);
}

fn persistence_moves_only_the_clients_of_a_server_that_goes(workers: usize) {
    let lab = Lab::new().with_backends(3);
    let wall = lab.start_pool(workers, &pool("schedule = 'persistent'", &["", "enabled = true", ""]));
    let survey = || (1..=40).map(|n| lab.served_by(client(n))).collect::<Vec<_>>();
    let first = survey();
    assert!(tally(first.clone()).iter().all(|&clients| clients >= 6), "{first:?}");
    assert_eq!(survey(), first);

    wall.edit_config("enabled = true", "enabled = false");
    run(&mut wall.command(&["reload"]));
    for (before, now) in first.iter().zip(survey()) {
        assert!(if *before == 2 { now != 2 } else { now == *before }, "a client went from {before} to {now}");
    }

    wall.edit_config("enabled = false", "enabled = true");
    run(&mut wall.command(&["reload"]));
    wall.servers_become(&["up"; 3]);
    assert_eq!(survey(), first);
}
