//! Routed mode, as a shell round the wire's engine.
//!
//! `ingress` takes the frames that are addressed to us, counts the hop, and sorts them by side. The engine then treats
//! them as it would in the wire. `egress` gives whatever comes out the link header of its next hop, going by its
//! destination address alone. So limits, pools and the proxy know nothing of routes, and the wire pays nothing.

mod egress;
mod errors;
mod ingress;
mod neighbours;
mod report;

use std::sync::Arc;

use errors::ErrorLimiter;
use neighbours::Neighbours;
use ratewall_base::{Address, MacAddr, Seed, Time};
pub(crate) use report::{Bulletin, RouterReport};

use crate::FramePool;
use crate::context::Cx;
use crate::local::LocalStack;

/// How often the first worker makes sure of each router, so that none is first missed by a client's packet.
const WATCH_INTERVAL_NS: u64 = 1_000_000_000;
const ROUTERS_PER_TICK: usize = 16;
/// Room for a burst from each queue, or for all that the shaper lets go at once.
const SET_ASIDE: usize = 4_096;

pub(crate) struct Router<F> {
    neighbours: Neighbours<F>,
    errors: ErrorLimiter,
    bulletin: Arc<Bulletin>,
    /// Frames that have left their list for a slower way.
    set_aside: Vec<F>,
    /// In one-arm, the part of a burst that counts as from the inside.
    pub(crate) from_inside: Vec<F>,
    /// When the next round of the routers begins, and how far this one is.
    watch: (Time, usize),
}

impl<F: crate::Frame> Router<F> {
    pub(crate) fn new(bulletin: Arc<Bulletin>, seed: Seed) -> Self {
        let [set_aside, from_inside] = [(); 2].map(|()| Vec::with_capacity(SET_ASIDE));
        let (neighbours, errors) = (Neighbours::new(), ErrorLimiter::new(seed));
        Self { neighbours, errors, bulletin, set_aside, from_inside, watch: (Time::ZERO, 0) }
    }

    /// The frames that wait for a neighbour's answer.
    pub(crate) fn held(&self) -> usize {
        self.neighbours.held()
    }

    pub(crate) fn tick<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>, local: &mut LocalStack) {
        while let Some((address, mac)) = self.bulletin.next_binding(cx.worker.number()) {
            self.learn(cx, address, mac);
        }
        if cx.worker.number() == 0 {
            self.watch_routers(cx);
        }
        while let Some(address) = self.neighbours.next_failure(cx.now) {
            self.give_up(cx, local, address);
        }
        self.ask(cx, local);
    }

    fn watch_routers<P: FramePool<Frame = F>>(&mut self, cx: &Cx<P>) {
        if cx.now >= self.watch.0 && self.watch.1 >= cx.network.routers.len() {
            self.watch = (cx.now + WATCH_INTERVAL_NS, 0);
        }
        for &(router, _) in cx.network.routers.iter().skip(self.watch.1).take(ROUTERS_PER_TICK) {
            self.watch.1 += 1;
            if self.neighbours.find(router, cx.now).is_none() {
                self.neighbours.look_up(router, true, cx.now);
            }
        }
    }

    fn ask<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>, local: &mut LocalStack) {
        while let Some((address, known)) = self.neighbours.next_question() {
            local.ask_neighbour(cx, address, known);
        }
    }

    /// What waited for it goes back to the output, to be routed again.
    fn learn<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>, address: Address, mac: MacAddr) {
        self.neighbours.learn(address, mac, cx.now);
        cx.egress.forward_all(self.neighbours.take_held(address), crate::Side::Inside);
    }
}
