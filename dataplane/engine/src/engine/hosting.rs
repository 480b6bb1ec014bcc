//! Joins the box's own presence on the wire to the packet path. Without pools there is none.

use std::sync::Arc;

use ratewall_limits::Status;

use super::Engine;
use crate::host::Host;
use crate::wire::{Kind, Packet};
use crate::{DropReason, Frame, FramePool, Side, Source};

impl<P: FramePool> Engine<P> {
    /// Once it has had a pool, an engine keeps its host: flows outlive the policy that placed them.
    pub(super) fn adopt_neighbourhood(&mut self) {
        let neighbourhood = Arc::clone(self.limiter.neighbourhood());
        self.has_pools |= !neighbourhood.virtual_addresses.is_empty();
        if self.source == Source::Capture {
            neighbourhood.targets.values().flatten().for_each(|target| target.set_status(Status::Up));
        } else if self.has_pools {
            let host = self.host.get_or_insert_with(|| Host::new(self.worker == 0, self.workers, self.flows.seed));
            host.adopt(neighbourhood, self.now);
            self.own_link = host.link_address();
        }
    }

    fn with_host<T>(&mut self, act: impl FnOnce(&mut Host, u64, &mut dyn FnMut(Side, &[u8])) -> T) -> Option<T> {
        let Self { host, pool, counters, output, now, .. } = self;
        let mut send =
            |to: Side, bytes: &[u8]| output.to[to as usize].extend(counters.count_generated(pool.frame(bytes)));
        Some(act(host.as_mut()?, *now, &mut send))
    }

    pub(super) fn poll_host(&mut self) {
        self.with_host(Host::poll);
    }

    /// A frame that is neither TCP nor UDP.
    pub(super) fn on_other(&mut self, frame: P::Frame, packet: &Packet) {
        // Only a translated flow's errors need a change. Which worker has such a flow is not known here.
        if self.host.is_none() && !self.may_splice() {
            return self.send(frame, packet);
        }
        let Some(frame) = self.on_error_message(frame, packet.from()) else { return };
        match self.with_host(|host, now, send| host.on_other(frame.bytes(), packet.from(), now, send)) {
            Some(true) => self.discard(frame, DropReason::Answered),
            _ => self.send(frame, packet),
        }
    }

    /// From the inside, to an address of our own.
    pub(super) fn on_own_segment(&mut self, frame: P::Frame, packet: &Packet) {
        if packet.is_tcp && packet.kind == Kind::Whole {
            self.with_host(|host, now, send| host.on_segment(frame.bytes(), packet, now, send));
            self.discard(frame, DropReason::Answered);
        } else {
            self.discard(frame, DropReason::NotServed);
        }
    }
}
