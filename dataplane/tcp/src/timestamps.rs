//! The timestamps option (RFC 7323). Our clock ticks in milliseconds.

use ratewall_base::Time;
use smoltcp::wire::TcpTimestampRepr;

use crate::{MILLISECOND, SECOND};

/// With its padding.
pub(crate) const OPTION_LEN: usize = 12;
/// After this long, the peer's clock may have gone half way round (section 5.5).
const RECENT_FOR_NS: u64 = 24 * 86_400 * SECOND;

pub(crate) struct Timestamps {
    offset: u32,
    /// The peer's that we echo, and when it came.
    recent: Option<(u32, Time)>,
}

impl Timestamps {
    pub(crate) fn new(offset: u32) -> Self {
        Self { offset, recent: None }
    }

    fn clock(&self, now: Time) -> u32 {
        ((now.as_nanos() / MILLISECOND) as u32).wrapping_add(self.offset)
    }

    pub(crate) fn option(&self, now: Time) -> TcpTimestampRepr {
        TcpTimestampRepr::new(self.clock(now), self.recent.map_or(0, |(stamp, _)| stamp))
    }

    /// Whether its segment is from before the sequence numbers last wrapped (PAWS, section 5.3).
    pub(crate) fn is_stale(&self, theirs: &TcpTimestampRepr, now: Time) -> bool {
        self.recent.is_some_and(|(stamp, at)| (theirs.tsval.wrapping_sub(stamp) as i32) < 0 && now - at < RECENT_FOR_NS)
    }

    pub(crate) fn remember(&mut self, theirs: &TcpTimestampRepr, now: Time) {
        self.recent = Some((theirs.tsval, now));
    }

    /// The start of the millisecond in which we sent the segment that the peer echoes.
    pub(crate) fn echoed_at(&self, theirs: &TcpTimestampRepr, now: Time) -> Option<Time> {
        let age =
            u64::try_from(self.clock(now).wrapping_sub(theirs.tsecr) as i32).ok().filter(|_| theirs.tsecr != 0)?;
        Some(((now.as_nanos() / MILLISECOND).checked_sub(age)? * MILLISECOND).into())
    }
}
