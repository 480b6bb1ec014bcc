//! `ratewall limited` and `explain` agree with what clients get.

use serde_json::{Value, json};

use crate::harness::{Lab, WEB, WEB6, Wall, client, client6, eventually, limit, run, service};

on_one_and_two_workers!(limited_names_each_client_and_its_limit, explain_follows_the_budget_and_spends_nothing);

#[test]
fn explain_tells_a_delay_from_one_that_would_be_too_long() {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(1, "[[rule]]\nname = 'pace'\nrate = '1/min'\naction = 'delay'\nmax_delay = '60s'");
    assert_eq!(lab.get(client(1), WEB, "/"), 200);
    assert_eq!(ask(&wall, &["explain", "10.0.1.1", "/"])["verdict"], "delay");
    wall.set("rule.pace.max_delay", "1s");
    assert_eq!(ask(&wall, &["explain", "10.0.1.1", "/"])["verdict"], "refuse");
}

#[test]
fn explain_takes_the_clients_vlan() {
    let lab = Lab::new();
    let wall = lab.start(1, "[[rule]]\nname = 'tenant'\nwhen.vlan = 20\nkey = 'v$vlan'\nrate = '1/min'");
    assert_eq!(ask(&wall, &["explain", "10.0.1.1", "/", "--vlan", "20"])["limits"][0]["key"], "v20");
    let untagged = ask(&wall, &["explain", "10.0.1.1", "/"]);
    assert!(untagged["limits"] == json!([]) && untagged["warnings"].to_string().contains("--vlan"), "{untagged}");
}

fn ask(wall: &Wall, words: &[&str]) -> Value {
    serde_json::from_str(&run(wall.command(words).arg("--json"))).unwrap()
}

fn limited_names_each_client_and_its_limit(workers: usize) {
    let lab = Lab::new().with_nginx();
    let rule = |name, rest| format!("[[rule]]\nname = '{name}'\nwhen.path = '^/{name}'\nkey = '$ip'\n{rest}\n");
    let rules = rule("login", "rate = '1/h'\nstatus = 429") + &rule("trial", "rate = '1/10min'\naction = 'report'");
    let wall = lab.start(workers, &rules);
    assert_eq!([(); 4].map(|()| lab.get(client(1), WEB, "/login")), [200, 429, 429, 429]);
    assert_eq!([1, 2].map(|n| lab.get(client6(n), WEB6, "/trial")), [200, 200]);
    assert_eq!(lab.get(client(2), WEB, "/login"), 200);

    let expected = [json!(["10.0.1.1", "login", true]), json!(["fd00:0:0:1::/64", "trial", false])];
    let list = eventually(|| {
        let list = ask(&wall, &["limited"]);
        let rows = list["clients"].as_array().unwrap().iter().map(|c| json!([c["client"], c["limit"], c["enforced"]]));
        if rows.eq(expected.clone()) { Ok(list) } else { Err(list.to_string()) }
    });
    assert!((3_500.0..=3_600.0).contains(&list["clients"][0]["wait_seconds"].as_f64().unwrap()), "{list}");
    assert_eq!(list["complete"], true);
}

fn explain_follows_the_budget_and_spends_nothing(workers: usize) {
    let lab = Lab::new().with_nginx();
    let rule = "[[rule]]\nname = 'pages'\nkey = '$ip:$uri'\nrate = '3/h'\nstatus = 429";
    let wall = lab.start(workers, &format!("{}max_connections = 50\n{rule}", service(WEB, "tcp")));
    let explain = |from, name: &str| {
        let answer = ask(&wall, &["explain", from, "http://10.0.0.1/%61"]);
        let status = answer["limits"].as_array().unwrap().iter().find(|limit| limit["name"] == name).cloned();
        (answer["verdict"].clone(), status.unwrap())
    };
    for left in [3, 2, 1] {
        for _ in 0..4 {
            let (verdict, pages) = explain("10.0.1.1", "pages");
            assert_eq!(json!([verdict, pages["key"], pages["left"]]), json!(["pass", "10.0.1.1:/a", left]));
        }
        assert_eq!(lab.get(client(1), WEB, "/a"), 200);
    }
    let (verdict, pages) = explain("10.0.1.1", "pages");
    assert_eq!(json!([verdict, pages["left"], pages["burst"]]), json!(["refuse", 0, 3]));
    assert!((1_100.0..=1_200.0).contains(&pages["wait_seconds"].as_f64().unwrap()), "{pages}");
    assert_eq!(explain("10.0.1.2", "pages").1["left"], 3);
    assert_eq!(ask(&wall, &["limited"])["clients"], json!([]));
    assert_eq!(lab.get(client(1), WEB, "/a"), 429);

    let stats = wall.stats_when(|stats| stats.requests.seen == 4 && stats.connections.active == 0);
    assert_eq!((limit(&stats, "pages").matched, limit(&stats, "pages").exceeded), (4, 1));
    let _open = [3, 4, 5].map(|n| lab.connect(client(n), WEB));
    assert_eq!(explain("10.0.1.2", "service.web.max_connections").1["open"], 3);
}
