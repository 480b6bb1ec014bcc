//! ARP and neighbour discovery: what we answer, what we ask, and what we say when they go wrong.

use super::*;

fn question(asker: &str, about: &str, vlan: u16) -> Vec<u8> {
    let link = Server::link_of(ip(asker));
    [&[0xff; 6], &link, tag(vlan), &arp(1, (&link, ip(asker)), (&[0; 6], ip(about)))].concat()
}

fn complaints(wall: &Wall) -> String {
    format!("{:?}", wall.notes())
}

#[test]
fn an_address_is_answered_for_on_its_own_link_only() {
    let site = Site::new(1, ROUTED);
    for (from, asker, about, vlan, answers) in [
        (Outside, "198.51.100.1", "198.51.100.2", 0, 1),
        (Inside, "172.16.0.9", "172.16.0.1", 20, 1),
        (Inside, "192.0.2.9", "192.0.2.8", 0, 0),
        (Inside, "172.16.0.9", "172.16.0.1", 0, 0),
        (Inside, "198.51.100.1", "198.51.100.2", 0, 0),
    ] {
        site.wall.send(from, question(asker, about, vlan));
        let out = site.wall.take();
        assert!(out.len() == answers && out.iter().all(|seen| seen.to == from && seen.frame[6..12] == MAC), "{out:?}");
    }
    assert_eq!(site.wall.noticed("wrong_link"), 2);
    assert!(complaints(&site.wall).contains("asks for 198.51.100.2 on the inside port, untagged"));
}

#[test]
fn a_host_on_another_link_cannot_pose_as_a_neighbour() {
    let (site, flow) = (Site::new(1, ROUTED), path("10.0.0.1", "192.0.2.10"));
    site.send(Outside, flow.udp(Outside, 60));
    site.send(Outside, [&[0; 12][..], &arp(2, (&[2; 6], WEB.ip()), (&MAC, ip("192.0.2.1")))].concat());
    assert!(site.send(Outside, flow.udp(Outside, 60))[0].frame.starts_with(&Server::link_of(WEB.ip())));
}

#[test]
fn a_silent_gateway_and_a_stolen_address_are_logged_once_a_minute() {
    let site = Site::with_hosts(2, ROUTED, |host| host != ip("198.51.100.1"));
    site.wall.send(Inside, question("192.0.2.1", "192.0.2.1", 0));
    site.run(seconds(3));
    let said = complaints(&site.wall);
    assert!(said.contains("the router 198.51.100.1 does not answer ARP") && !said.contains("192.0.2.2 "), "{said}");
    assert!(said.contains("192.0.2.1 is ratewall's, and the host at 02:00:00:01:02:01 claims it"), "{said}");
    site.send(Inside, path("10.0.0.1", "192.0.2.10").udp(Inside, 60));
    assert_eq!(errors(&site.run(seconds(5))), [([3, 1], ip("192.0.2.1"))]);
    assert_eq!((complaints(&site.wall).as_str(), site.wall.dropped("no_neighbour")), ("[]", 1));
}

#[test]
fn a_neighbour_is_confirmed_while_in_use_and_forgotten_once_it_is_silent() {
    let (site, flow) = (Site::new(1, ROUTED), path("10.0.0.1", "192.0.2.10"));
    let delivered = |count| {
        let each = |_| [site.send(Outside, flow.udp(Outside, 60)), site.run(millis(500))].concat();
        (0..count).flat_map(each).filter(|seen| seen.to == Inside).count()
    };
    let asked =
        || site.questions.take().into_iter().filter(|&(host, _)| host == WEB.ip()).map(|(_, is_to_all)| is_to_all);
    assert_eq!(delivered(59), 59);
    assert_eq!(asked().collect::<Vec<_>>(), [true, false]);
    site.is_on.replace(|host| host != WEB.ip());
    assert!((8..12).contains(&delivered(20)));
    assert_eq!(asked().take(8).collect::<Vec<_>>(), [[false; 4], [true; 4]].concat());
    site.is_on.replace(|_| true);
    assert!(delivered(4) >= 3);
}

#[test]
fn a_scan_of_a_network_is_bounded_and_displaces_no_neighbour() {
    let is_on = |host| [ip("172.16.0.9"), ip("172.16.0.10"), ip("198.51.100.1")].contains(&host);
    let site = Site::with_hosts(1, ROUTED, is_on);
    let reaches =
        |host| site.send(Outside, path("10.0.0.1", host).udp(Outside, 60)).iter().any(|seen| seen.to == Inside);
    assert!(reaches("172.16.0.9"));
    site.questions.take();
    for round in 1..=100 {
        let scan =
            (1..=200).map(|host| site.addressed(path("10.0.0.2", &format!("172.16.{round}.{host}")).udp(Outside, 60)));
        site.wall.send_burst(Outside, scan.collect());
        assert!(reaches("172.16.0.9") && site.wall.stats().packets.held <= 256);
        site.run(millis(10));
    }
    assert!(site.questions.take().len() < 1_300);
    // A host that asks for its gateway becomes known with no look-up.
    site.wall.send(Inside, question("172.16.0.10", "172.16.0.1", 20));
    assert!(reaches("172.16.0.10"));
    site.run(seconds(3));
    assert_eq!((site.wall.stats().packets.held, site.wall.dropped("no_neighbour")), (0, 20_000));
}

#[test]
fn routes_follow_a_reload() {
    let (site, flow) = (Site::new(2, ROUTED), path("10.0.0.1", "192.0.2.10"));
    site.wall.reload(&ROUTED.replace("'198.51.100.1'", "'203.0.113.1'"));
    let out = site.send(Inside, flow.udp(Inside, 60));
    assert!(out[0].frame.starts_with(&[&Server::link_of(ip("203.0.113.1"))[..], &MAC, tag(30)].concat()));
}
