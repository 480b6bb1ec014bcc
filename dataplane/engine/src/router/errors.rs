//! Drops a packet, and tells its sender why if that is allowed (RFC 1812 section 4.3.2, RFC 4443 section 2.4).

use ratewall_base::{Address, Seed, Time};

use super::Router;
use crate::context::Cx;
use crate::local::{IcmpError, LocalStack};
use crate::network::Target;
use crate::wire::{Datagram, Headers, Kind};
use crate::{DropReason, Frame, FramePool, Side};

/// Senders are hashed into this many buckets, so that one cannot take the others' errors, and all together are bounded.
const BUCKETS: usize = 256;
const INTERVAL_NS: u64 = 100_000_000;
/// Enough for a traceroute that sends its probes at once.
const BURST: u64 = 20;

pub(super) struct ErrorLimiter {
    seed: Seed,
    /// When each bucket will be full again.
    full_at: Box<[Time; BUCKETS]>,
}

impl ErrorLimiter {
    pub(super) fn new(seed: Seed) -> Self {
        Self { seed, full_at: Box::new([Time::ZERO; BUCKETS]) }
    }

    fn allows(&mut self, client: Address, now: Time) -> bool {
        let full_at = &mut self.full_at[self.seed.mix(client.0 as u64, (client.0 >> 64) as u64) as usize % BUCKETS];
        let is_allowed = *full_at - now < BURST * INTERVAL_NS;
        if is_allowed {
            *full_at = now.max(*full_at) + INTERVAL_NS;
        }
        is_allowed
    }
}

impl<F: Frame> Router<F> {
    #[cold]
    pub(super) fn reject<P: FramePool<Frame = F>>(
        &mut self,
        cx: &mut Cx<P>,
        local: &mut LocalStack,
        frame: F,
        error: IcmpError,
        reason: DropReason,
    ) {
        let headers = Headers::parse(frame.bytes(), Side::Outside);
        if let Some(datagram) = Datagram::parse(frame.bytes()).filter(|_| may_cause_error(frame.bytes(), &headers))
            && let Some(own) = cx.network.routes.find(datagram.source).target.link().and_then(|link| link.source)
            && cx.network.routes.find(datagram.destination).target != Target::Martian
            // It may have been translated, and would then show a client its server.
            && !(error == IcmpError::NoHost && cx.limiter.topology().targets.contains_key(&datagram.destination))
            && self.errors.allows(cx.limiter.client_of(datagram.source), cx.now)
        {
            let packet = &frame.bytes()[datagram.network..frame.bytes().len().min(headers.end as usize)];
            let own = if error == IcmpError::NoPort { datagram.destination } else { own };
            local.send_error(cx, error, [own, datagram.source], packet);
        }
        cx.egress.drop(frame, reason);
    }
}

/// No error is sent about another error, a broken packet, or a fragment other than the first.
fn may_cause_error(frame: &[u8], headers: &Headers) -> bool {
    headers.kind != Kind::Other && headers.fragment(frame).is_none_or(|fragment| fragment.offset == 0)
}
