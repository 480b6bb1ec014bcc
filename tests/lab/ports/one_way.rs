//! Kernel TCP whose replies take a cable of their own, round the box.

use std::io::Read;

use crate::harness::{Lab, WEB, client, file_content, http, run, wait_for};

const POLICY: &str = "[global]\nmax_connections = 5\n\
                      [[rule]]\nwhen.path = '^/twice'\nrate = '2/h'\nstatus = 429";

#[test]
fn limits_hold_good_traffic_passes_and_the_operator_is_told() {
    let lab = Lab::new().with_nginx();
    lab.lay_return_cable();
    let (wall, route) = (lab.start(2, POLICY), format!("{} via 10.8.0.1", client(1)));
    lab.server.ip(&format!("route add {route}"));

    assert_eq!([(); 4].map(|()| lab.get(client(1), WEB, "/twice")), [200, 200, 429, 429]);
    assert!((0..20).all(|_| lab.get(client(1), WEB, "/") == 200));
    lab.assert_transfers_intact(WEB);
    let stats = wall.stats_when(|stats| stats.connections.active == 0 && !stats.one_way_paths.is_empty());
    assert_eq!((stats.connections.refused_concurrency, stats.notices["lost_framing"]), (0, 0));
    let doctor = run(lab.wall.command(env!("CARGO_BIN_EXE_ratewall")).args(["doctor", "--config"]).arg(&wall.config));
    let words = "the replies of 10.0.0.1 go round the box";
    assert!(doctor.contains(words), "{doctor}");
    wait_for("the log's line", || wall.process.log().contains(words));
    assert!(run(&mut wall.command(&["stats"])).contains("One-way path 10.0.0.1, whose replies go round"));

    wall.set("options.syn_cookies", "always");
    let mut open = lab.connect(client(1), WEB);
    assert_eq!((http::get(&mut open, "/"), wall.stats().connections.cookies_issued), (200, 0));

    // The path ends, and starts again, under an open connection.
    wall.set("options.syn_cookies", "auto");
    lab.server.ip(&format!("route del {route}"));
    assert_eq!(http::get(&mut open, "/"), 200);
    wall.stats_when(|stats| stats.one_way_paths.is_empty());
    let mut two_way = lab.connect(client(1), WEB);
    lab.server.ip(&format!("route add {route}"));
    assert!(http::exchange(&mut two_way, &http::head("GET", "/file", "")).unwrap().body == file_content());
    assert_eq!([http::get(&mut two_way, "/"), http::get(&mut two_way, "/twice")], [200, 429]);
    wall.stop();

    // A box that starts with cookies on loses one connection in finding out.
    wall_with_cookies_finds_out(&lab);
}

fn wall_with_cookies_finds_out(lab: &Lab) {
    let _wall = lab.start(2, &format!("[options]\nsyn_cookies = 'always'\n{POLICY}"));
    let end = lab.connect(client(1), WEB).read(&mut [0]);
    assert_eq!(end.unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
    assert!((0..10).all(|_| lab.get(client(1), WEB, "/") == 200));
}
