//! The Kemp API's commands, in XML and JSON, on the real binary.

use std::{fs, thread};

use serde_json::{Value, json};

use crate::harness::pool::{OWN_ADDRESSES, POOL, backend};
use crate::harness::{Lab, WEB, client, run, service};

fn column(list: &Value, name: &str) -> Vec<Value> {
    list.as_array().unwrap().iter().map(|entry| entry[name].clone()).collect()
}

#[test]
fn parameters_keep_kemps_spelling_and_ranges() {
    let lab = Lab::new();
    let wall = lab.start_api("");
    for (name, key, most) in [
        ("MaxConnsLimit", "global.max_connections", 100_000_000),
        ("MaxCPSLimit", "global.connections_per_second", 1_000_000),
        ("MaxRPSLimit", "global.requests_per_second", 1_000_000),
        ("MaxBandwidthLimit", "global.bandwidth_kbps", 99_999_999),
        ("ClientMaxConnsLimit", "client.max_connections", 1_000_000),
        ("l7limitinput", "client.connections_per_second", 1_000_000),
        ("ClientRPSLimit", "client.requests_per_second", 1_000_000),
        ("ClientMaxBandwidthLimit", "client.bandwidth_kbps", 99_999_999),
        ("ClientRepeatDelay", "options.client_repeat_delay", 86_400),
    ] {
        assert_eq!(lab.access(&format!("set?param={name}&value={}", most + 1)).status, 422, "{name}");
        assert!(lab.kemp(&format!("set?PARAM={name}&Value={most}&odd=1")).contains("<Success>Command completed ok<"));
        assert!(lab.kemp(&format!("get?param={name}")).contains(&format!("<Data><{name}>{most}</{name}></Data>")));
        assert!(run(&mut wall.command(&["get", key])).contains(&most.to_string()), "{key}");
    }
    lab.kemp_json(json!({ "cmd": "set", "param": "RateLimitFail", "val": true }));
    lab.kemp_json(json!({ "cmd": "set", "param": "SendRateLimitError", "value": 2 }));
    assert!(lab.kemp("getall").contains("<RateLimitFail>yes</RateLimitFail><LimitLogging>no<"));
    let all = lab.kemp_json(json!({ "cmd": "getall" }));
    assert_eq!(
        json!([all["RateLimitFail"], all["SendRateLimitError"], all["ClientCPSLimit"]]),
        json!([true, 2, 1_000_000])
    );
}

#[test]
fn a_refusal_has_kemps_form_and_changes_nothing() {
    let lab = Lab::new();
    let wall = lab.start_api(&format!("{}vs_index = 1", service(WEB, "tcp")));
    let before = fs::read(&wall.config).unwrap();
    for (command, status, text) in [
        ("reboot", 405, "Unknown command<"),
        ("set?param=MaxCPSLimit", 400, "Missing parameter: value"),
        ("set?param=MaxBandwidthLimit&value=15", 422, "at least 16"),
        ("set?param=version&value=1", 422, "only be read"),
        ("get?param=api.password_file", 422, "Unknown parameter"),
        ("clientcpslimitadd?l7addr=10.0.1.1&l7limit=1", 422, "set ClientCPSLimit first"),
        ("clientcpslimitdel?l7addr=10.0.1.1", 422, "not listed"),
        ("addlimitrule?name=1a&pattern=a&limit=1", 422, "digit"),
        ("addlimitrule?name=a&pattern=(&limit=1", 422, "regular expression"),
        ("addlimitrule?name=a&pattern=a&limit=1&match=4", 422, "Invalid match"),
        ("dellimitrule?name=%3Cb%3E%00", 422, "&lt;b&gt;"),
        ("showvs?vs=2", 422, "Unknown VS<"),
        ("showvs?vs=10.0.0.1&port=80&prot=udp", 422, "Unknown VS<"),
        ("showvs?vs=10.0.0.1&prot=tcp", 400, "port"),
        ("addvs?vs=10.0.0.1&port=80&prot=tcp", 422, "already belongs"),
        ("modvs?vs=1&MaxConnsLimit=5&Schedule=adaptive", 422, "rr, wrr"),
        ("delrs?vs=1&rs=!1", 422, "Unknown RS<"),
        ("addrs?vs=1&rs=10.0.0.2&rsport=80&forward=route", 422, "nat"),
    ] {
        let answer = lab.access(command);
        let opening = format!("encoding=\"ISO-8859-1\"?>\n<Response stat=\"{status}\" code=\"fail\"><Error>");
        assert!(answer.status == status && answer.body.contains(&opening), "{command}: {answer:?}");
        assert!(
            answer.body.contains(text) && answer.head.contains("content-type: text/xml\r"),
            "{command}: {answer:?}"
        );
    }
    assert_eq!(fs::read(&wall.config).unwrap(), before);

    wall.edit_config("vs_index = 1", "vs_index = 1 # by hand");
    assert_eq!(lab.access("modvs?vs=1&MaxConnsLimit=5").status, 409);
    assert!(fs::read_to_string(&wall.config).unwrap().contains("# by hand"));
}

#[test]
fn client_limits_bite_and_are_listed_by_kind() {
    let lab = Lab::new().with_nginx();
    let wall = lab.start_api("");
    lab.kemp("set?param=ClientMaxConnsLimit&value=2");
    lab.kemp("set?param=ClientRPSLimit&value=100");
    lab.kemp("clientmaxclimitadd?l7addr=10.0.1.1&l7limit=1");
    lab.kemp("clientmaxlimitadd?laddr=10.0.1.1/32&llimit=4");
    lab.kemp("clientrpslimitadd?l7addr=10.0.1.1&l7limit=0");
    lab.kemp("clientrpslimitadd?l7addr=fd00::5/64&l7limit=9");
    let open = [1, 2].map(|n| lab.connect_all(&wall, [client(n); 6], WEB));
    assert_eq!(open.each_ref().map(Vec::len), [4, 2]);

    let entry = "<ClientMaxcLimit><Entry><Addr>10.0.1.1</Addr><Limit>4</Limit></Entry></ClientMaxcLimit>";
    assert!(lab.kemp("clientmaxclimitlist").contains(entry));
    lab.kemp("clientmaxclimitdel?l7addr=10.0.1.1");
    assert!(lab.kemp("clientmaxclimitlist").contains("<ClientMaxcLimit></ClientMaxcLimit>"));
    assert!(lab.kemp("afeclientlimitlist").contains("<ClientLimit></ClientLimit>"));
    let listed = json!([{ "Addr": "10.0.1.1", "Limit": 0 }, { "Addr": "fd00::/64", "Limit": 9 }]);
    assert_eq!(lab.kemp_json(json!({ "cmd": "clientrpslimitlist" }))["ClientRpsLimit"], listed);
    lab.kemp("clientrpslimitdel?l7addr=10.0.1.1");
    assert!(!fs::read_to_string(&wall.config).unwrap().contains("10.0.1.1"));
}

#[test]
fn url_rules_keep_their_order_and_their_text() {
    let lab = Lab::new().with_nginx();
    let _wall = lab.start_api("[options]\nerror_response = '429'");
    let pattern = "<a>&\"é€ ]]>";
    lab.kemp_json(json!({ "cmd": "addlimitrule", "name": "odd", "pattern": pattern, "limit": 5, "match": 2 }));
    lab.kemp("addlimitrule?name=latin&pattern=%E9+x&limit=0&match=65");
    lab.kemp("addlimitrule?name=all&pattern=/./&limit=1000&match=0");
    lab.kemp("movelimitrule?name=all&position=1");
    lab.kemp("movelimitrule?name=odd&position=99");
    lab.kemp("modlimitrule?name=all&limit=1");
    let rules = &lab.kemp_json(json!({ "cmd": "listlimitrules" }))["Limits"];
    assert_eq!(column(rules, "Pattern"), ["/./", "é x", pattern]);
    assert_eq!(column(rules, "Match"), [0, 65, 2]);
    assert!(lab.kemp("listlimitrules").contains("<Pattern>&lt;a&gt;&amp;\"&#233;&#8364; ]]&gt;</Pattern>"));

    let statuses = || (0..20).map(|_| lab.get(client(1), WEB, "/")).collect::<Vec<_>>();
    assert!(statuses().contains(&429));
    lab.kemp("dellimitrule?name=all");
    assert_eq!(statuses(), [200; 20]);
}

#[test]
fn a_new_service_limits_requests_on_any_port_and_is_counted() {
    let lab = Lab::new().with_backends(1);
    let wall = lab.start_api("[options]\nerror_response = '429'");
    lab.kemp("addvs?vs=10.0.0.1&port=8081&prot=tcp&RequestsPerSecLimit=2");
    lab.kemp("stats");
    let refused = (0..20).filter(|_| lab.get(client(1), backend(1), "/") == 429).count();
    wall.stats_when(|stats| stats.requests.seen == 20);
    let stats = lab.kemp_json(json!({ "cmd": "stats" }));
    assert!(refused > 0 && stats["Vs"][0]["RequestsRateBlocked"] == refused, "{refused}: {stats}");
    assert_eq!(stats["ClientLimits"]["Totals"]["SuccessfulRequestAttempts"], 20 - refused);
    assert!(stats["VStotals"]["ConnsPerSec"] != 0 && stats["Vs"][0]["BytesWritten"] != 0, "{stats}");
}

#[test]
fn a_service_can_be_built_while_it_is_disabled() {
    let lab = Lab::new().with_backends(1);
    let wall = lab.start_api(OWN_ADDRESSES);
    assert!(lab.kemp("addvs?vs=10.0.0.100&port=80&prot=tcp&Enable=N").contains("<Enable>N<"));
    assert!(lab.kemp("modvs?vs=1&Enable=Y").contains("<Enable>Y<"));
    assert!(lab.kemp("modvs?vs=1&Enable=N").contains("<Status>Disabled<"));
    lab.kemp("addrs?vs=1&rs=10.0.0.1&rsport=8081");
    lab.assert_pool_resets(client(1));
    lab.kemp("modvs?vs=1&Enable=Y");
    wall.servers_found();
    assert_eq!(lab.get(client(1), POOL, "/"), 200);
}

#[test]
fn a_sub_service_is_also_an_rs_and_its_parents_lower_limit_binds() {
    let lab = Lab::new().with_backends(1);
    let wall = lab.start_api(OWN_ADDRESSES);
    lab.kemp("addvs?vs=10.0.0.100&port=80&prot=tcp&MaxConnsLimit=2");
    lab.kemp("modvs?vs=1&createsubvs=");
    lab.kemp("modvs?vs=2&MaxConnsLimit=5");
    lab.kemp("addrs?vs=2&rs=10.0.0.1&rsport=8081");
    for command in ["modrs", "showrs"] {
        let reply = lab.kemp_json(json!({ "cmd": command, "vs": 1, "rs": "!1", "weight": 7 }));
        let shown = |list: &str| ["VSIndex", "RsIndex", "Weight"].map(|name| reply[list][0][name].clone());
        assert_eq!([shown("Rs"), shown("SubVS")], [[1, 1, 7], [2, 1, 7]]);
    }
    wall.servers_found();
    let _held = [1, 2].map(|n| lab.connect(client(n), POOL));
    lab.assert_pool_resets(client(3));
}

#[test]
fn changes_at_once_all_land_with_indexes_of_their_own() {
    let lab = Lab::new();
    let wall = lab.start_api("");
    thread::scope(|scope| {
        for n in 1..=8 {
            let (lab, wall) = (&lab, &wall);
            scope.spawn(move || lab.kemp(&format!("addvs?vs=10.0.2.{n}&port=80&prot=tcp&NickName=same")));
            let words = [format!("cli{n}"), format!("address=10.0.3.{n}")];
            scope.spawn(move || run(&mut wall.command(&["service", "add", &words[0], &words[1], "port=80"])));
        }
    });
    let listed = &lab.kemp_json(json!({ "cmd": "listvs" }))["VS"];
    let mut indexes: Vec<_> = column(listed, "Index").iter().map(|index| index.as_u64().unwrap()).collect();
    indexes.sort_unstable();
    assert_eq!(indexes, (1..=16).collect::<Vec<_>>());
    assert_eq!(column(listed, "NickName").iter().filter(|name| *name == "same").count(), 8);
}

#[test]
fn an_index_once_shown_stays_with_its_service() {
    let lab = Lab::new();
    let pool = service(POOL, "tcp").replace("'web'", "'a.port'") + "[[service.server]]\naddress = '10.0.0.2'";
    let wall = lab.start_api(&(service(WEB, "tcp") + &pool));
    assert_eq!(column(&lab.kemp_json(json!({ "cmd": "listvs" }))["VS"], "Index"), [1, 2]);
    run(&mut wall.command(&["service", "remove", "web"]));
    wall.stop();
    let _wall = lab.start_again();
    let moved = lab.kemp_json(json!({ "cmd": "modvs", "vs": 2, "VSPort": 81 }));
    assert_eq!(json!([moved["NickName"], moved["VSPort"], moved["Rs"][0]["Port"]]), json!(["a.port", "81", 80]));
    assert_eq!(lab.kemp_json(json!({ "cmd": "modrs", "vs": 2, "rs": "!1", "newport": 82 }))["Rs"][0]["Port"], 82);
}
