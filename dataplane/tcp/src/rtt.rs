//! The round-trip time, and the timeout that follows from it (RFC 6298).

use crate::{MILLISECOND, SECOND};

/// The longest that peers delay an acknowledgement. As in Linux, a timeout allows at least this beyond a round trip.
pub(crate) const MAX_ACK_DELAY_NS: u64 = 200 * MILLISECOND;
const FIRST_TIMEOUT_NS: u64 = SECOND;
const MAX_TIMEOUT_NS: u64 = 60 * SECOND;

#[derive(Default)]
pub(crate) struct Rtt {
    smoothed_ns: Option<u64>,
    variation_ns: u64,
    min_ns: u64,
}

impl Rtt {
    pub(crate) fn add_sample(&mut self, sample_ns: u64) {
        let sample_ns = sample_ns.min(MAX_TIMEOUT_NS);
        *self = match self.smoothed_ns {
            None => Self { smoothed_ns: Some(sample_ns), variation_ns: sample_ns / 2, min_ns: sample_ns },
            Some(smoothed_ns) => Self {
                smoothed_ns: Some((7 * smoothed_ns + sample_ns) / 8),
                variation_ns: (3 * self.variation_ns + smoothed_ns.abs_diff(sample_ns)) / 4,
                min_ns: self.min_ns.min(sample_ns),
            },
        };
    }

    pub(crate) fn smoothed_ns(&self) -> Option<u64> {
        self.smoothed_ns
    }

    pub(crate) fn min_ns(&self) -> u64 {
        self.min_ns
    }

    /// After that many timeouts in a row.
    pub(crate) fn timeout_ns(&self, timeouts: u32) -> u64 {
        let margin_ns = (4 * self.variation_ns).max(MAX_ACK_DELAY_NS);
        back_off(self.smoothed_ns.map_or(FIRST_TIMEOUT_NS, |smoothed_ns| smoothed_ns + margin_ns), timeouts)
    }
}

pub(crate) fn back_off(timeout_ns: u64, timeouts: u32) -> u64 {
    (timeout_ns << timeouts.min(16)).min(MAX_TIMEOUT_NS)
}
