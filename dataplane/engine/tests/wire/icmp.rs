//! ICMP errors follow the pooled flows that they quote.

use std::net::{IpAddr, SocketAddr};

use ratewall_engine::Side;

use crate::harness::*;
use crate::host::{IPV4, IPV6, Site, everywhere, mutations};

/// A flow that a server has been given.
struct Flow {
    is_tcp: bool,
    /// As each side knows it.
    paths: [Path; 2],
    /// The server's link address.
    link: Link,
}

fn servers(site: Site) -> [&'static str; 2] {
    [site.server, if ip(site.server).is_ipv4() { "192.0.2.102" } else { "2001:db8::102" }]
}

fn wall(site: Site, workers: usize, is_tcp: bool) -> Wall {
    let wall = Wall::new(workers, &site.pool(if is_tcp { "" } else { "protocol = 'udp'" }, &servers(site)));
    Servers::bring_up(&wall, &servers(site));
    wall
}

impl Flow {
    fn open(wall: &Wall, site: Site, is_tcp: bool) -> Self {
        let outer = wall.path(both_versions()[usize::from(ip(site.server).is_ipv6())]);
        let mut flow = Self { is_tcp, paths: [outer; 2], link: [0; 6] };
        wall.send(Outside, flow.packet(Outside, Outside));
        let [Seen { frame, .. }] = wall.take().try_into().expect("one frame");
        let server = servers(site).map(ip).into_iter().find(|&server| frame[..6] == Server::link_of(server));
        flow.paths[1].inside = SocketAddr::new(server.expect("a server"), 8080);
        flow.link = Server::link_of(flow.paths[1].inside.ip());
        flow
    }

    /// A frame from one side, as it looks on side `on`.
    fn packet(&self, from: Side, on: Side) -> Vec<u8> {
        let path = self.paths[on as usize];
        match self.is_tcp {
            true => path.tcp(from, &Segment { seq: 1, flags: SYN, ..Segment::default() }),
            false => path.udp(from, 99),
        }
    }

    /// An error from one side, as it looks on side `on`, from the EtherType on. It quotes `len`
    /// bytes beyond the IP header, and comes from `router` or else from the flow's own end.
    fn error(&self, from: Side, on: Side, kind: [u8; 2], len: usize, router: Option<IpAddr>) -> Vec<u8> {
        let Path { outside, inside, .. } = self.paths[on as usize];
        let [source, destination] = if from == Outside { [outside, inside] } else { [inside, outside] };
        let mut quote = self.packet(from.other(), on).split_off(14);
        quote.truncate(len + if source.is_ipv4() { 20 } else { 40 });
        let message = [&kind[..], &[0, 0, 0, 0, 5, 0], &quote].concat();
        icmp(router.unwrap_or(source.ip()), destination.ip(), 60, &message)
    }
}

fn framed(body: Vec<u8>) -> Vec<u8> {
    [&[2, 0, 0, 0, 0, 8, 2, 0, 0, 0, 0, 9][..], &body].concat()
}

/// Too big, port unreachable, time exceeded and parameter problem.
fn kinds(site: Site) -> [[u8; 2]; 4] {
    if ip(site.server).is_ipv4() { [[3, 4], [3, 3], [11, 0], [12, 0]] } else { [[2, 0], [1, 4], [3, 0], [4, 0]] }
}

#[test]
fn an_error_is_translated_as_if_the_other_side_had_caused_it() {
    for ((site, workers), is_tcp) in everywhere().flat_map(|place| [(place, true), (place, false)]) {
        let wall = wall(site, workers, is_tcp);
        let flows = [(); 4].map(|()| Flow::open(&wall, site, is_tcp));
        assert_ne!(flows[0].link, flows[1].link);
        for (flow, kind) in flows.iter().zip(kinds(site)) {
            for (from, len) in Side::BOTH.into_iter().flat_map(|from| [8, 16, 18, 1_000].map(|len| (from, len))) {
                for router in [None, Some(ip(site.router))] {
                    wall.send(from, framed(flow.error(from, from, kind, len, router)));
                    let [Seen { to, frame }] = wall.take().try_into().expect("one frame");
                    let expected = flow.error(from, from.other(), kind, len, router);
                    assert_eq!((to, &frame[12..]), (from.other(), &expected[..]));
                    assert!(from == Inside || frame[..6] == flow.link);
                }
            }
        }
    }
}

#[test]
fn an_error_about_another_flow_crosses_as_it_is() {
    for (site, workers) in everywhere() {
        let wall = wall(site, workers, true);
        let mut flow = Flow::open(&wall, site, true);
        flow.paths[1].inside.set_port(22);
        for from in Side::BOTH {
            assert!(wall.crosses(from, framed(flow.error(from, Inside, kinds(site)[0], 8, None))));
        }
    }
}

#[test]
fn damaged_errors_never_grow_or_multiply() {
    for (site, is_tcp) in [(IPV4, true), (IPV4, false), (IPV6, true), (IPV6, false)] {
        let wall = wall(site, 2, is_tcp);
        let flow = Flow::open(&wall, site, is_tcp);
        for from in Side::BOTH {
            for frame in mutations(&framed(flow.error(from, from, kinds(site)[0], 20, None))) {
                let len = frame.len();
                wall.send(from, frame);
                assert!(wall.take().iter().map(|seen| seen.frame.len()).sum::<usize>() <= len);
            }
        }
    }
}

#[test]
fn a_quoted_datagram_with_no_checksum_gets_none() {
    let wall = wall(IPV4, 1, false);
    let flow = Flow::open(&wall, IPV4, false);
    let error = |on: Side| {
        let quote = [&flow.packet(Inside, on)[14..40], &[0, 0]].concat();
        let message = [&[3, 3, 0, 0, 0, 0, 0, 0][..], &quote].concat();
        icmp(ip(IPV4.router), flow.paths[on as usize].inside.ip(), 60, &message)
    };
    wall.send(Outside, framed(error(Outside)));
    assert_eq!(wall.take()[0].frame[12..], error(Inside));
}
