//! SYN cookies between the kernel's own TCP stacks.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use crate::harness::forged::Forged;
use crate::harness::http::{self, head};
use crate::harness::pool::{POOL, POOL6, dual_stack_pools};
use crate::harness::{Lab, PATIENCE, WEB, WEB6, client, client6, file_content, run, server};

const ALWAYS: &str = "[options]\nsyn_cookies = 'always'\nerror_response = '429'\n";

on_one_and_two_workers!(transfers_and_refusals_work, a_pool_works, good_clients_get_through_a_flood);

fn transfers_and_refusals_work(workers: usize) {
    let lab = Lab::new().with_nginx();
    let once = "[[rule]]\nname = 'once'\nwhen = { path = '^/once' }\nkey = '$ip'\nrate = '1/h'";
    let wall = lab.start(workers, &format!("{ALWAYS}{once}"));
    for (from, to) in [(client(1), WEB), (client6(1), WEB6)] {
        lab.assert_transfers_intact(to);
        let mut stream = lab.connect(from, to);
        assert_eq!([(); 2].map(|()| http::get(&mut stream, "/once")), [200, 429]);
    }
    wall.stats_when(|stats| stats.connections.cookies_returned == 6 && stats.connections.active == 0);
    assert_eq!(wall.at_rest().connections.admitted, 6);
    assert!(run(&mut wall.command(&["stats"])).contains("issued, 6 returned"));
}

fn a_pool_works(workers: usize) {
    let lab = Lab::new().with_backends(2);
    let wall = lab.start_pool(workers, &format!("{ALWAYS}{}", dual_stack_pools("tcp", "")));
    lab.assert_transfers_intact(POOL);
    lab.assert_transfers_intact(POOL6);
    wall.stats_when(|stats| stats.connections.cookies_returned == 4 && stats.connections.active == 0);
}

#[test]
fn either_end_may_lack_window_scaling_and_sack() {
    for is_client in [true, false] {
        let lab = Lab::new();
        let plain = if is_client { &lab.client } else { &lab.server };
        plain.sysctl("ipv4/tcp_window_scaling", "0");
        plain.sysctl("ipv4/tcp_sack", "0");
        let _nginx = lab.nginx();
        let _wall = lab.start(1, ALWAYS);
        lab.assert_transfers_intact(WEB);
    }
}

#[test]
fn a_server_may_speak_first_and_a_closed_port_resets() {
    let lab = Lab::new();
    let _wall = lab.start(1, ALWAYS);
    let listener = lab.server.enter(|| TcpListener::bind(server(1, 25))).unwrap();
    socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
    let (mut stream, mut greeting) = (lab.connect(client(1), server(1, 25)), String::new());
    listener.accept().unwrap().0.write_all(b"220 ready").unwrap();
    stream.read_to_string(&mut greeting).unwrap();
    assert_eq!(greeting, "220 ready");

    let end = lab.try_connect(client(1), server(1, 26)).and_then(|mut stream| stream.read(&mut [0]));
    assert_eq!(end.unwrap_err().kind(), ErrorKind::ConnectionReset);
}

fn good_clients_get_through_a_flood(workers: usize) {
    const GOOD: u32 = 100;
    const MOST_FORGED: u32 = 400_000;
    let lab = Lab::alone().with_nginx();
    let wall = lab.start(workers, "[global]\nmax_connections = 5_000\n[client]\nrequests_per_second = 1_000");
    let mut established = lab.connect(client(1), WEB);
    assert_eq!(http::get(&mut established, "/"), 200);
    let (port, is_over) = (lab.client.raw_port(), AtomicBool::new(false));
    thread::scope(|scope| {
        // At most 20,000 a second.
        scope.spawn(|| {
            for first in (0..MOST_FORGED).step_by(100).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                (first..first + 100).for_each(|number| port.send(&Forged::Syn.frame(number, WEB)));
                thread::sleep(Duration::from_millis(5));
            }
        });
        let before = wall.stats_when(|stats| stats.connections.cookies_issued > 5_000);
        for good in 0..GOOD {
            (0..100).for_each(|number| port.send(&Forged::Syn.frame(MOST_FORGED + good * 100 + number, WEB)));
            assert_eq!(lab.get(client(2 + good as u8 % 30), WEB, "/"), 200);
        }
        assert!(http::exchange(&mut established, &head("GET", "/file", "")).unwrap().body == file_content());
        let after = wall.stats();
        is_over.store(true, Ordering::Relaxed);
        let grown = |figure: fn(&ratewall_shared::stats::Connections) -> u64| {
            figure(&after.connections) - figure(&before.connections)
        };
        assert_eq!([grown(|all| all.cookies_returned), grown(|all| all.attempted)], [u64::from(GOOD); 2]);
        assert!(grown(|all| all.cookies_issued) >= 50 * u64::from(GOOD), "most of the flood was lost on the way");
        assert!(after.tables.flows <= before.tables.flows + u64::from(GOOD));
        assert!(after.tables.keys <= before.tables.keys + 30);
    });
}
