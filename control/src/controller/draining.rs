//! Ends the proxy's connections before a stop, so that no peer is left waiting. Inline traffic goes on meanwhile.

use std::time::{Duration, Instant};

use ratewall_shared::dataplane::Drain;
use ratewall_shared::stats::Proxy;
use ratewall_shared::sync::lock;

use super::Controller;

/// A worker resets at least 64,000 connections a second.
const LONGEST_RESET: Duration = Duration::from_secs(10);
/// A peer that has missed a segment answers a reset with an acknowledgement, and needs another (RFC 5961, 3.2).
const AFTER_RESET: Duration = Duration::from_millis(500);

impl Controller {
    pub(crate) fn drain_timeout(&self) -> Duration {
        self.loaded().config.policy.options.proxy_drain_timeout
    }

    /// Returns once the dataplane can stop: at once if nothing is proxied. Requests may finish until `is_time_up`.
    /// `tick` does the periodic work and pauses, and its error ends the drain.
    pub(crate) fn drain(
        &self,
        mut is_time_up: impl FnMut() -> bool,
        mut tick: impl FnMut() -> Result<(), String>,
    ) -> Result<(), String> {
        let open = || Some(lock(&self.dataplane).stats().proxy).filter(|proxy| proxy.clients + proxy.servers > 0);
        // Before the first count, so that none can open after it.
        lock(&self.dataplane).drain(Drain::Finish);
        let Some(Proxy { clients, servers, .. }) = open() else { return Ok(()) };
        tracing::info!(clients, servers, "draining proxied connections; a second signal resets them");
        while open().is_some() && !is_time_up() {
            tick()?;
        }
        // The last frames may still be on their way from a proxy core to a port.
        let Some(Proxy { clients, servers, .. }) = open() else { return tick() };
        tracing::warn!(clients, servers, "resetting proxied connections; for more time, raise proxy_drain_timeout");
        lock(&self.dataplane).drain(Drain::Reset);
        let started = Instant::now();
        while open().is_some() && started.elapsed() < LONGEST_RESET {
            tick()?;
        }
        let ended = Instant::now();
        while ended.elapsed() < AFTER_RESET {
            tick()?;
        }
        Ok(())
    }
}
