//! Changes to a running box lose no packet and no budget.

use std::fs;

use crate::harness::{Lab, WEB, client, http, run, wait_for};

on_one_and_two_workers!(
    changes_under_load_fail_no_request,
    reloads_keep_budgets_and_open_counts,
    a_lowered_cap_spares_open_connections
);

fn changes_under_load_fail_no_request(workers: usize) {
    let lab = Lab::new().with_nginx();
    let mut wall = lab.start(workers, "[options]\nerror_response = '429'\n[client]\nrequests_per_second = 1_000_000");
    let wrk = lab.wrk(WEB, 16);
    for round in 1..=5 {
        let seen = wall.stats().requests.seen;
        wall.stats_when(|stats| stats.requests.seen > seen + 100);
        wall.set("client.requests_per_second", 1_000_000 + round);
        wall.set("global.max_connections", 100 * (round % 2));
        wall.set("global.bandwidth_kbps", 10_000_000 * (round % 2));
        run(&mut wall.command(&["reload"]));
        wall.process.signal(libc::SIGHUP);
    }
    let report = wrk.finish();
    assert!(report.responses > 500 && report.refused == 0 && report.socket_errors.is_none(), "{report:?}");
    wall.stats_when(|stats| stats.connections.active == 0);
    let packets = wall.at_rest().packets;
    assert_eq!(packets.dropped.values().sum::<u64>(), 0);
}

fn reloads_keep_budgets_and_open_counts(workers: usize) {
    let hourly = "[[rule]]\nname = 'hourly'\nwhen = { path = '^/hourly$' }\nkey = '$ip'\nrate = '5/h'\nstatus = 429\n";
    let other = "[[rule]]\nname = 'other'\nwhen = { path = '^/other$' }\nkey = '$ip'\nrate = '9/h'\nstatus = 503\n";
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, &format!("[client]\nmax_connections = 3\n{hourly}{other}"));
    let mut spender = lab.connect(client(1), WEB);
    assert_eq!([(); 6].map(|()| http::get(&mut spender, "/hourly")), [200, 200, 200, 200, 200, 429]);
    drop(spender);
    let mut held = lab.connect_all(&wall, [client(2); 3], WEB);

    for order in [[hourly, other], [other, hourly]] {
        wall.edit_config(&[hourly, other].concat(), &order.concat());
        run(&mut wall.command(&["reload"]));
        assert_eq!(lab.get(client(1), WEB, "/hourly"), 429);
        assert!(lab.connect_all(&wall, [client(2)], WEB).is_empty());
    }
    run(&mut wall.command(&["reset-stats"]));
    assert_eq!(wall.stats().requests.seen, 0);
    assert_eq!(lab.get(client(1), WEB, "/hourly"), 429);
    assert_eq!(lab.get(client(1), WEB, "/other"), 200);

    held.pop();
    wall.stats_when(|stats| stats.requests.seen == 2 && stats.connections.active == 2);
    assert_eq!(lab.connect_all(&wall, [client(2); 3], WEB).len(), 1);
}

fn a_lowered_cap_spares_open_connections(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, "[global]\nmax_connections = 10");
    let mut open = lab.connect_all(&wall, (1..=8).map(client), WEB);
    wall.set("global.max_connections", 5);
    assert_eq!(open.iter_mut().map(|stream| http::get(stream, "/")).collect::<Vec<_>>(), [200; 8]);
    for (left, room) in [(8, 0), (5, 0), (4, 1)] {
        open.truncate(left);
        wall.stats_when(|stats| stats.connections.active == left as u64);
        assert_eq!(lab.connect_all(&wall, (11..=14).map(client), WEB).len(), room, "with {left} open");
    }
}

#[test]
fn a_change_is_saved_with_its_comments_and_survives_a_restart() {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(1, "[global]\n# Sized for the old database.\nmax_connections = 10 # for now");
    wall.set("global.max_connections", 2);
    let saved = fs::read_to_string(&wall.config).unwrap();
    assert!(saved.contains("# Sized for the old database.\nmax_connections = 2 # for now"), "{saved}");
    wall.stop();

    let wall = lab.start_again();
    assert_eq!(run(&mut wall.command(&["get", "global.max_connections"])).trim(), "2");
    assert_eq!(lab.connect_all(&wall, (1..=5).map(client), WEB).len(), 2);
}

#[test]
fn sighup_applies_a_good_file_and_outlives_a_bad_one() {
    let lab = Lab::new().with_nginx();
    let mut wall = lab.start(1, "[[rule]]\nname = 'once'\nrate = '1/h'\nstatus = 429");
    assert_eq!([(); 2].map(|()| lab.get(client(1), WEB, "/")), [200, 429]);

    wall.edit_config("status = 429", "staus = 503");
    wall.process.signal(libc::SIGHUP);
    wait_for("the misspelt key in the log", || wall.process.log().contains("staus"));
    assert!(!wall.command(&["reload"]).output().unwrap().status.success());
    assert_eq!(lab.get(client(1), WEB, "/"), 429);

    wall.edit_config("staus", "status");
    wall.process.signal(libc::SIGHUP);
    wait_for("the new status", || lab.get(client(1), WEB, "/") == 503);
}
