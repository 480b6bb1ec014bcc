//! Limits on a real server's failing responses.

use crate::harness::http::{self, head};
use crate::harness::{Lab, WEB, client, eventually};

on_one_and_two_workers!(too_many_401s_shut_a_client_out, the_refusal_ends_though_the_client_keeps_trying);

fn guesses(block_for: &str) -> String {
    let meter = format!("count = 'failures'\nstatuses = [401]\nrate = '3/h'\nblock_for = '{block_for}'");
    format!("[[rule]]\nname = 'guesses'\nkey = '$ip'\n{meter}\nstatus = 429")
}

fn too_many_401s_shut_a_client_out(workers: usize) {
    let lab = Lab::new();
    let nginx = lab.nginx();
    let wall = lab.start(workers, &guesses("10min"));
    let mut stream = lab.connect(client(1), WEB);
    // Neither successes nor other failures count.
    for _ in 0..5 {
        assert_eq!(["/", "/uploads/absent"].map(|target| http::get(&mut stream, target)), [200, 404]);
    }
    assert_eq!([(); 5].map(|()| lab.get(client(1), WEB, "/private")), [401, 401, 401, 401, 429]);

    let refusal = http::exchange(&mut stream, &head("GET", "/", "")).unwrap();
    assert_eq!(refusal.status, 429);
    assert!((500..=600).contains(&refusal.header("retry-after").unwrap().parse::<u32>().unwrap()), "{refusal:?}");
    assert_eq!(lab.get(client(2), WEB, "/private"), 401);
    wall.stats_when(|stats| (stats.requests.admitted, stats.requests.refused) == (15, 2));
    assert_eq!(nginx.served().len(), 15);
}

fn the_refusal_ends_though_the_client_keeps_trying(workers: usize) {
    let lab = Lab::new().with_nginx();
    let _wall = lab.start(workers, &guesses("1s"));
    assert!((0..10).any(|_| lab.get(client(1), WEB, "/private") == 429));
    eventually(|| match lab.get(client(1), WEB, "/") {
        200 => Ok(()),
        status => Err(format!("still {status}")),
    });
}
