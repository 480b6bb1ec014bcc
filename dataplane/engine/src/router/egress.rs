//! Gives each frame that leaves the engine the link header of its next hop, and the port that leads there.

use ratewall_base::{Address, Time};
use ratewall_shared::policy::Mode;

use super::Router;
use super::neighbours::Neighbours;
use super::report::Trouble;
use crate::context::Cx;
use crate::local::{IcmpError, LocalStack};
use crate::network::{Network, Route, Target};
use crate::wire::{Datagram, mac_pair};
use crate::{DropReason, Frame, FramePool, Side};

#[derive(Clone, Copy)]
struct Hop {
    side: Side,
    vlan: u16,
    macs: [u8; 12],
}

impl<F: Frame> Router<F> {
    /// Routes all of the output. Routing a frame twice does no harm.
    #[inline(never)]
    pub(crate) fn send<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>, local: &mut LocalStack) {
        let (mut routed, mut rest) = ([0; 2], std::mem::take(&mut self.set_aside));
        // A frame may change sides, or cause an ICMP error or a question. Those cause nothing more.
        while Side::BOTH.iter().any(|&side| routed[side as usize] < cx.egress.output().to[side as usize].len()) {
            if cx.network.mode() == Mode::OneArm {
                let [outside, inside] = &mut cx.egress.output().to;
                outside.append(inside);
            }
            for side in Side::BOTH {
                let frames = &mut cx.egress.output().to[side as usize];
                let (network, neighbours) = (&*cx.network, &mut self.neighbours);
                let mut addresser = Addresser { side, network, neighbours, now: cx.now, last: None };
                let mut at = routed[side as usize];
                while cx.has_fast_path
                    && let Some(run) = addresser.address_run(&mut frames[at..])
                {
                    at += run;
                }
                rest.extend(frames.extract_if(at.., |frame| !addresser.address(frame)));
                routed[side as usize] = frames.len();
            }
            rest.drain(..).for_each(|frame| self.divert(cx, local, frame));
            self.ask(cx, local);
        }
        self.set_aside = rest;
    }

    /// For a frame that cannot go out on the side for which the engine meant it, or not yet.
    #[cold]
    fn divert<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>, local: &mut LocalStack, mut frame: F) {
        let Some(datagram) = Datagram::parse(frame.bytes()) else { return cx.egress.drop(frame, DropReason::NoRoute) };
        let (link, neighbour, is_router) = match cx.network.routes.find(datagram.destination).target {
            Target::OnLink(link) => (link, datagram.destination, false),
            Target::Via(link, router) => (link, router, true),
            Target::Local => return self.reject(cx, local, frame, IcmpError::NoPort, DropReason::NotServed),
            Target::NoRoute => return self.reject(cx, local, frame, IcmpError::NoRoute, DropReason::NoRoute),
            Target::Martian => return cx.egress.drop(frame, DropReason::NotForUs),
        };
        if self.neighbours.find(neighbour, cx.now).is_some() {
            return match datagram.set_vlan(&mut frame, link.vlan) {
                true => cx.egress.forward(frame, link.side.other()),
                false => cx.egress.drop(frame, DropReason::NoBuffer),
            };
        }
        let is_favoured = is_router || cx.limiter.topology().targets.contains_key(&neighbour);
        let refused = match self.neighbours.look_up(neighbour, is_favoured, cx.now) {
            true => self.neighbours.hold(neighbour, frame),
            false => Some(frame),
        };
        refused.into_iter().for_each(|frame| cx.egress.drop(frame, DropReason::NoNeighbour));
    }

    /// A neighbour has not answered.
    pub(super) fn give_up<P: FramePool<Frame = F>>(
        &mut self,
        cx: &mut Cx<P>,
        local: &mut LocalStack,
        address: Address,
    ) {
        if cx.network.routers.binary_search_by_key(&address.0, |(router, _)| router.0).is_ok() {
            self.bulletin.report(Trouble::SilentRouter { address });
        }
        let mut held = std::mem::take(&mut self.set_aside);
        held.extend(self.neighbours.take_held(address));
        held.drain(..).for_each(|frame| self.reject(cx, local, frame, IcmpError::NoHost, DropReason::NoNeighbour));
        self.set_aside = held;
    }
}

/// Addresses the frames that are to go out on one side.
struct Addresser<'a, F> {
    side: Side,
    network: &'a Network,
    neighbours: &'a mut Neighbours<F>,
    now: Time,
    /// Of the frame before.
    last: Option<Route<Hop>>,
}

impl<F: Frame> Addresser<'_, F> {
    /// False unless the frame is now ready.
    fn address(&mut self, frame: &mut F) -> bool {
        // Our own ARP and neighbour discovery are addressed already.
        let Some(datagram) = Datagram::parse(frame.bytes()).filter(|datagram| !datagram.is_on_link_icmp()) else {
            return true;
        };
        if !self.last.as_ref().is_some_and(|route| route.covers(datagram.destination)) {
            self.last = next_hop(datagram.destination, self.network, self.neighbours, self.now);
        }
        let hop = self.last.as_ref().map(|route| &route.target).filter(|hop| hop.side == self.side);
        let hop = hop.filter(|hop| datagram.set_vlan(frame, hop.vlan));
        hop.map(|hop| frame.bytes_mut()[..12].copy_from_slice(&hop.macs)).is_some()
    }

    /// Addresses the first frame and those behind it that go the same way, and says how many that was.
    fn address_run(&mut self, frames: &mut [F]) -> Option<usize> {
        let (first, rest) = frames.split_first_mut()?;
        self.address(first).then_some(())?;
        let route = self.last.filter(|route| route.target.side == self.side);
        let run = route.zip(Datagram::parse(first.bytes())).filter(|(route, first)| first.is_on(route.target.vlan));
        let alike = run.map_or(0, |(route, first)| {
            first.take_alike(rest, move |frame, next| {
                route.covers(next.destination).then(|| frame[..12].copy_from_slice(&route.target.macs)).is_some()
            })
        });
        Some(1 + alike)
    }
}

fn next_hop<F>(
    destination: Address,
    network: &Network,
    neighbours: &mut Neighbours<F>,
    now: Time,
) -> Option<Route<Hop>> {
    let route = network.routes.find(destination);
    let (route, link, neighbour) = match route.target {
        Target::OnLink(link) => (Route::only(destination, route.target), link, destination),
        Target::Via(link, router) => (route, link, router),
        Target::Local | Target::NoRoute | Target::Martian => return None,
    };
    let macs = mac_pair(neighbours.find(neighbour, now)?, network.mac);
    Some(route.with(Hop { side: link.side, vlan: link.vlan, macs }))
}
