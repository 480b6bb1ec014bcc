//! Takes the frames that are addressed to us as a router, and makes them look as they would in the wire.

use ratewall_base::{Address, prefetch};
use ratewall_shared::policy::Mode;

use super::Router;
use super::report::Trouble;
use crate::context::Cx;
use crate::counters::Notice;
use crate::local::{IcmpError, LocalStack, PROBE_PORTS};
use crate::network::{Network, Route, Target, is_link_local};
use crate::wire::{Datagram, Headers, Kind, icmp};
use crate::{DropReason, Frame, FramePool, Side};

/// What becomes of a frame that does not simply go on as from its port's side.
#[derive(Clone, Copy)]
enum Exception {
    /// ARP, neighbour discovery, or something that is not for us at all.
    OnLink,
    /// In one-arm.
    FromInside,
    /// From one inside network to another, which no limit is about.
    StaysInside,
    Expired,
    Drop(DropReason),
}

impl<F: Frame> Router<F> {
    /// Leaves in `frames` those that the engine is to take as from `port`, and in `from_inside` any others.
    #[inline(never)]
    pub(crate) fn receive<P: FramePool<Frame = F>>(
        &mut self,
        cx: &mut Cx<P>,
        local: &mut LocalStack,
        port: Side,
        frames: &mut Vec<F>,
    ) {
        frames.iter().for_each(|frame| prefetch(frame.bytes()));
        let mut client = Route::only(Address(0), Target::Martian);
        let Some((first, exception)) = admit_until_exception(cx, port, frames, &mut client) else { return };
        let (mut rest, mut exception) = (std::mem::take(&mut self.set_aside), Some(exception));
        rest.extend(frames.drain(first..));
        for mut frame in rest.drain(..) {
            match exception.take().map_or_else(|| admit(cx, port, &mut frame, &mut client), Err) {
                Ok(_) => frames.push(frame),
                Err(Exception::FromInside) => self.from_inside.push(frame),
                Err(Exception::StaysInside) => cx.egress.forward(frame, Side::Outside),
                Err(Exception::OnLink) => self.receive_on_link(cx, local, port, frame),
                Err(Exception::Expired) => {
                    self.reject(cx, local, frame, IcmpError::TimeExceeded, DropReason::TtlExpired)
                }
                Err(Exception::Drop(reason)) => cx.egress.drop(frame, reason),
            }
        }
        self.set_aside = rest;
    }

    fn receive_on_link<P: FramePool<Frame = F>>(
        &mut self,
        cx: &mut Cx<P>,
        local: &mut LocalStack,
        port: Side,
        frame: F,
    ) {
        let Some(heard) = local.receive_on_link(cx, frame.bytes(), port) else {
            return cx.egress.drop(frame, DropReason::NotForUs);
        };
        if let Some(address) = heard.asked_on_wrong_link {
            cx.counters.notice(Notice::WrongLink);
            self.bulletin.report(Trouble::WrongLink { address, side: port, vlan: heard.vlan });
        }
        match heard.binding {
            Some((address, mac)) if cx.network.routes.find(address).target == Target::Local => {
                cx.counters.notice(Notice::AddressConflict);
                self.bulletin.report(Trouble::Conflict { address, mac });
            }
            // Others' questions only correct what we know, so that a busy link does not fill the cache.
            Some((address, mac)) if heard.is_for_us || heard.is_announcement || self.neighbours.has(address) => {
                self.learn(cx, address, mac);
                self.bulletin.share_binding(cx.worker.number(), address, mac);
            }
            _ => {}
        }
        cx.egress.drop(frame, if heard.is_for_us { DropReason::Answered } else { DropReason::NotForUs });
    }
}

/// Most frames are like the one before, with a client on the same route, and need only their hop counted.
fn admit_until_exception<P: FramePool>(
    cx: &Cx<P>,
    port: Side,
    frames: &mut [P::Frame],
    client: &mut Route<Target>,
) -> Option<(usize, Exception)> {
    let mut at = 0;
    loop {
        let datagram = match admit(cx, port, frames.get_mut(at)?, client) {
            Ok(datagram) => datagram,
            Err(exception) => return Some((at, exception)),
        };
        at += 1;
        if cx.has_fast_path && cx.network.mode() == Mode::Routed && datagram.is_on(vlan_of(client)) {
            let (mac, route) = (cx.network.mac, client.with(()));
            at += datagram.take_alike(&mut frames[at..], move |frame, next| {
                let is_alike = frame.starts_with(&mac) && next.hop_limit > 1 && route.covers(outside_end(next, port));
                is_alike.then(|| next.count_hop(frame)).is_some()
            });
        }
    }
}

#[inline(always)]
fn outside_end(datagram: &Datagram, from: Side) -> Address {
    if from == Side::Outside { datagram.source } else { datagram.destination }
}

fn vlan_of(client: &Route<Target>) -> u16 {
    client.target.link().map_or(0, |link| link.vlan)
}

/// Gives the frame as it came. `client` is the route to the last frame's outside end.
fn admit<P: FramePool>(
    cx: &Cx<P>,
    port: Side,
    frame: &mut P::Frame,
    client: &mut Route<Target>,
) -> Result<Datagram, Exception> {
    let network: &Network = &cx.network;
    let datagram = Datagram::parse(frame.bytes()).filter(|_| frame.bytes().starts_with(&network.mac));
    let datagram = datagram.filter(|datagram| network.has_vlan(port, datagram.vlan)).ok_or(Exception::OnLink)?;
    if datagram.is_on_link_icmp() && is_discovery_or_link_local(frame.bytes(), &datagram) {
        return Err(Exception::OnLink);
    }
    let side = if network.mode() == Mode::OneArm { side_in_one_arm(cx, frame.bytes(), &datagram) } else { port };
    if !client.covers(outside_end(&datagram, side)) {
        *client = network.routes.find(outside_end(&datagram, side));
    }
    let link = client.target.link();
    let is_outside = link.is_some_and(|link| link.side == Side::Outside);
    if side == Side::Outside && !is_outside {
        return Err(refuse_source(datagram.source, client.target));
    }
    if datagram.hop_limit > 1 {
        datagram.count_hop(frame.bytes_mut());
    } else if network.routes.find(datagram.destination).target != Target::Local {
        return Err(Exception::Expired);
    }
    // A flow is known by its VLAN too, so both directions get its client's.
    if !datagram.set_vlan(frame, vlan_of(client)) {
        return Err(Exception::Drop(DropReason::NoBuffer));
    }
    match link {
        Some(_) if !is_outside => Err(Exception::StaysInside),
        _ if side != port => Err(Exception::FromInside),
        _ => Ok(datagram),
    }
}

fn is_discovery_or_link_local(frame: &[u8], datagram: &Datagram) -> bool {
    matches!(frame.get(datagram.network + 40), Some(133..=137)) || is_link_local(datagram.source)
}

/// Our answer to it could not go back the way that it came (RFC 3704 section 2.2).
#[cold]
fn refuse_source(source: Address, target: Target) -> Exception {
    match target {
        _ if is_link_local(source) => Exception::OnLink,
        Target::NoRoute => Exception::Drop(DropReason::NoRoute),
        _ => Exception::Drop(DropReason::SpoofedSource),
    }
}

/// What is sent to a virtual address is from a client. What is sent to our own, or through us, is from a server.
#[inline(never)]
fn side_in_one_arm<P: FramePool>(cx: &Cx<P>, frame: &[u8], datagram: &Datagram) -> Side {
    let topology = cx.limiter.topology();
    let is_virtual = topology.virtual_addresses.contains(&datagram.destination);
    let is_from_client = if cx.network.link_of_own(datagram.destination).is_none() {
        is_virtual
    } else {
        // An address may be both, and then the port decides. An ICMP error goes by the packet that it quotes.
        let headers = Headers::parse_fast(frame, Side::Outside);
        let quoted = (headers.kind == Kind::Other).then(|| icmp::quoted(frame, Side::Outside)).flatten();
        let headers = quoted.map_or(headers, |(quoted, _)| quoted);
        match headers.kind {
            Kind::Unfragmented | Kind::FirstFragment => {
                let to = headers.connection(frame);
                // Our ports towards a server may be low ones, or a service's.
                let is_from_server = || topology.backends_at((to.client, to.client_port)).next().is_some();
                is_virtual && (to.port < PROBE_PORTS.start || cx.limiter.has_pool(&to)) && !is_from_server()
            }
            Kind::LaterFragment => is_virtual && !topology.targets.contains_key(&datagram.source),
            Kind::Portless | Kind::Other => true,
        }
    };
    if is_from_client { Side::Outside } else { Side::Inside }
}
