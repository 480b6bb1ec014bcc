//! Tells a SYN flood from a crowd, by what becomes of one worker's handshakes. Only the client's ACK finishes one.

use ratewall_base::Time;
use ratewall_shared::policy::SynCookies;

use crate::context::Cx;
use crate::flow::Flow;
use crate::{FramePool, Source};

const SECOND: u64 = 1_000_000_000;
const CALM_NS: u64 = 5 * SECOND;
/// This many unfinished handshakes are a flood, unless as many as half finish each second.
pub(crate) const BACKLOG: u32 = 1_024;
/// However little room there is for handshakes, this many at once may be one browser's.
const LEAST_BACKLOG: u32 = 64;
/// Fewer events than this mean nothing.
const FEW: u32 = 8;

/// A count for this second, and for the one before.
#[derive(Clone, Copy, Default)]
struct Recent([u32; 2]);

impl Recent {
    #[inline]
    fn add(&mut self) {
        self.0[0] += 1;
    }

    #[inline]
    fn per_second(self) -> u32 {
        self.0[0].max(self.0[1])
    }
}

#[derive(Default)]
pub(crate) struct FloodDetector {
    flooded_until: Time,
    /// Halved each second, since most are never heard of again.
    unfinished: u32,
    finished: Recent,
    failed: Recent,
    refused: Recent,
    /// In this second.
    abandoned: u32,
    cookies: u32,
    second: u64,
}

impl FloodDetector {
    /// Whether SYNs are to be answered with cookies.
    #[inline]
    pub(crate) fn wants_cookies<P: FramePool>(&self, cx: &Cx<P>) -> bool {
        let options = cx.limiter.options();
        let is_wanted = match options.syn_cookies {
            SynCookies::Auto => cx.now < self.flooded_until && cx.limiter.is_enforcing(),
            mode => mode == SynCookies::Always,
        };
        is_wanted && cx.source == Source::Wire && !options.dry_run
    }

    #[inline]
    fn flooded_if(&mut self, is_flood: bool, now: Time) {
        if is_flood {
            self.flooded_until = now + CALM_NS;
        }
    }

    /// A SYN has been passed on, to a server with room for `backlog` of them.
    #[inline]
    pub(crate) fn note_begun(&mut self, backlog: u32, now: Time) {
        self.unfinished += 1;
        let most = backlog.clamp(LEAST_BACKLOG, BACKLOG).max(2 * self.finished.per_second());
        self.flooded_if(self.unfinished > most, now);
    }

    #[inline]
    pub(crate) fn note_finished(&mut self) {
        self.unfinished = self.unfinished.saturating_sub(1);
        self.finished.add();
    }

    /// A client has gone on with a server whose replies go round the box. That is no failure, and no proof either.
    pub(crate) fn note_unseen(&mut self) {
        self.unfinished = self.unfinished.saturating_sub(1);
    }

    /// For a flow that has ended, or is late. A server that is down fails handshakes too, so alone that is no flood.
    #[inline]
    pub(crate) fn note_failed_handshake(&mut self, flow: &mut Flow) {
        if flow.is_unproven_handshake() && flow.tcp.give_up_on_handshake() {
            self.failed.add();
        }
    }

    /// A limit has refused a SYN. It is a flood if what the limits admit goes to waste meanwhile.
    #[inline]
    pub(crate) fn note_refused(&mut self, now: Time) {
        self.refused.add();
        self.flooded_if(
            4 * self.failed.per_second() > self.finished.per_second() && self.refused.per_second() >= FEW,
            now,
        );
    }

    /// A client has left the server's answer unacknowledged for a second.
    pub(crate) fn note_abandoned(&mut self, now: Time) {
        self.abandoned += 1;
        self.flooded_if(self.abandoned >= FEW.max(self.finished.per_second()), now);
    }

    #[inline]
    pub(crate) fn note_cookie(&mut self) {
        self.cookies += 1;
    }

    pub(crate) fn tick(&mut self, now: Time) {
        let second = now.as_nanos() / SECOND;
        let passed = second - std::mem::replace(&mut self.second, second);
        if passed == 0 {
            return;
        }
        self.flooded_if(self.cookies >= FEW.max(2 * self.finished.per_second()), now);
        (self.unfinished, self.abandoned, self.cookies) = (self.unfinished / 2, 0, 0);
        for Recent(counts) in [&mut self.finished, &mut self.failed, &mut self.refused] {
            *counts = [0, if passed == 1 { counts[0] } else { 0 }];
        }
    }
}
