//! The checks of one server, one after another, and the status that they add up to.
//!
//! Where they need TLS or HTTP/2 the proxy makes them, and this only keeps the server's MAC address fresh.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use ratewall_base::{Address, Time};
use ratewall_limits::{Backend, Status};
use ratewall_shared::policy::Check;

use super::conn::ProbeConn;
use super::{MILLISECOND, SECOND};
use crate::local::frame_writer::FrameWriter;
use crate::wire::{Ports, Segment};

/// How often a MAC address is confirmed, where the checks do not do it sooner.
const REFRESH: u64 = 30 * SECOND;
/// The first wait before sending again. Each later one is twice as long, up to `LONGEST_RETRY`.
const RETRY: u64 = 200 * MILLISECOND;
const LONGEST_RETRY: u64 = SECOND;
/// A new server's first answer may reach a worker that has not yet heard of it.
const NEW_SERVER_RETRY: u64 = 5 * MILLISECOND;
/// How long a connection may take to close, after its verdict.
const LINGER: u64 = 2 * SECOND;

pub(super) struct Probe {
    pub(super) backend: Arc<Backend>,
    pub(super) address: Address,
    request: Box<[u8]>,
    /// The check that has no verdict yet.
    attempt: Option<Attempt>,
    conn: Option<ProbeConn>,
    next_check: Time,
    /// How much sooner than usual the second check comes. All new servers have their first at once.
    head_start: u64,
    refresh_at: Time,
    abort_at: Time,
    /// The verdicts in a row that disagree with the status.
    streak: u32,
    has_failed: bool,
}

#[derive(Clone, Copy)]
struct Attempt {
    started: Time,
    retry_at: Time,
    wait: u64,
}

/// Gives the port and the first sequence number for a connection from an own address.
pub(super) type AllocatePort<'a> = &'a mut dyn FnMut(Address) -> (u16, u32);

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().clamp(MILLISECOND.into(), (u64::MAX / 4).into()) as u64
}

fn port_of(backend: &Backend) -> u16 {
    backend.health.port.unwrap_or(backend.endpoint.port())
}

fn request_for(backend: &Backend) -> String {
    let Check::Http { path, host } = &backend.health.check else { return String::new() };
    let endpoint = std::net::SocketAddr::new(backend.endpoint.ip(), port_of(backend)).to_string();
    let [path, host] = [path, host.as_ref().unwrap_or(&endpoint)].map(|text| escaped(text));
    format!("GET {path} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: ratewall-health\r\nConnection: close\r\n\r\n")
}

fn escaped(text: &str) -> String {
    text.bytes().fold(String::new(), |mut escaped, byte| {
        match byte.is_ascii_graphic() {
            true => escaped.push(byte.into()),
            false => _ = write!(escaped, "%{byte:02X}"),
        }
        escaped
    })
}

impl Probe {
    /// Probes with consecutive `serial` numbers end up evenly spread over their interval.
    pub(super) fn new(backend: Arc<Backend>, serial: u32, now: Time) -> Self {
        let golden_fraction = u128::from(serial.wrapping_mul(0x9e37_79b9));
        Self {
            address: backend.endpoint.ip().into(),
            request: request_for(&backend).into_bytes().into(),
            attempt: None,
            conn: None,
            next_check: now,
            head_start: ((u128::from(nanos(backend.health.interval)) * golden_fraction) >> 32) as u64,
            refresh_at: now,
            abort_at: Time::NEVER,
            streak: 0,
            has_failed: false,
            backend,
        }
    }

    /// Forgets the check under way, whose answer would go to addresses that we no longer have.
    pub(super) fn start_over(&mut self, now: Time) {
        (self.conn, self.refresh_at) = (None, now);
        if self.attempt.take().is_some() {
            self.next_check = now;
        }
    }

    pub(super) fn ports(&self) -> Option<Ports> {
        self.conn.as_ref().map(|conn| conn.ports)
    }

    pub(super) fn awaits_mac(&self) -> bool {
        self.attempt.is_some() && self.conn.is_none()
    }

    /// When `step` has something to do.
    pub(super) fn deadline(&self, now: Time) -> Time {
        let Some(attempt) = self.attempt else {
            return self.next_check.min(self.refresh_at).min(if self.conn.is_some() {
                self.abort_at
            } else {
                Time::NEVER
            });
        };
        // The answer to a look-up may reach another worker, which cannot wake us.
        let look = now + ((now - attempt.started) / 2).max(MILLISECOND);
        attempt.retry_at.min(self.gives_up_at(attempt)).min(if self.conn.is_none() { look } else { Time::NEVER })
    }

    fn gives_up_at(&self, attempt: Attempt) -> Time {
        attempt.started + nanos(self.backend.health.timeout)
    }

    pub(super) fn step(&mut self, now: Time, allocate: AllocatePort<'_>, writer: &mut FrameWriter<'_>) {
        if self.attempt.is_none() {
            if now >= self.next_check.min(self.abort_at) {
                self.abort(writer);
            }
            if now >= self.next_check {
                self.begin(now, writer);
            } else if now >= self.refresh_at {
                self.ask(now, false, writer);
            }
        }
        let Some(attempt) = self.attempt else { return };
        if self.conn.is_none() && self.own_address(writer).is_none() && self.backend.take_heard() {
            return self.conclude(true, now);
        }
        if now >= self.gives_up_at(attempt) {
            self.abort(writer);
            return self.conclude(false, now);
        }
        if self.conn.is_none() && self.connect(allocate, writer) {
            self.attempt = Some(Attempt { started: attempt.started, ..self.attempt_from(now, RETRY) });
        } else if now >= attempt.retry_at {
            match &mut self.conn {
                Some(conn) => conn.transmit(&self.request, writer),
                None => self.ask(now, true, writer),
            }
            let wait = (2 * attempt.wait).min(LONGEST_RETRY);
            self.attempt = Some(Attempt { retry_at: now + wait, wait, ..attempt });
        }
    }

    /// Where the check's connection comes from. Without one, the link is all that is checked.
    fn own_address(&self, writer: &FrameWriter<'_>) -> Option<Address> {
        let connects = self.backend.health.check != Check::Link && self.backend.transport.is_plain();
        writer.network.own_towards(self.address).filter(|_| connects)
    }

    fn attempt_from(&self, now: Time, wait: u64) -> Attempt {
        let wait = wait.min(nanos(self.backend.health.timeout) / 4);
        Attempt { started: now, retry_at: now + wait, wait }
    }

    fn begin(&mut self, now: Time, writer: &mut FrameWriter<'_>) {
        // Late checks keep their place in the interval, so that they do not bunch up after a stall.
        let interval = nanos(self.backend.health.interval);
        self.next_check = now + interval - (now - self.next_check + std::mem::take(&mut self.head_start)) % interval;
        let is_new = self.backend.status() == Status::Pending;
        self.attempt = Some(self.attempt_from(now, if is_new { NEW_SERVER_RETRY } else { RETRY }));
        // Only what is heard from now on counts.
        self.backend.take_heard();
        if self.own_address(writer).is_none() || self.has_failed || now >= self.refresh_at {
            // A server that failed may have been replaced, and be at another MAC address.
            self.ask(now, self.has_failed, writer);
        }
    }

    fn ask(&mut self, now: Time, everyone: bool, writer: &mut FrameWriter<'_>) {
        writer.ask(self.address, self.backend.mac().filter(|_| !everyone));
        self.refresh_at = now + REFRESH;
    }

    fn connect(&mut self, allocate: AllocatePort<'_>, writer: &mut FrameWriter<'_>) -> bool {
        let Some((own, mac)) = self.own_address(writer).zip(self.backend.mac()) else { return false };
        let (port, first) = allocate(own);
        let ports = [port, port_of(&self.backend)];
        let conn = self.conn.insert(ProbeConn::new(writer.template(mac, [own, self.address], ports), ports, first));
        conn.transmit(&self.request, writer);
        true
    }

    fn abort(&mut self, writer: &mut FrameWriter<'_>) {
        if let Some(mut conn) = self.conn.take() {
            conn.abort(writer);
        }
    }

    pub(super) fn on_segment(&mut self, segment: &Segment, data: &[u8], now: Time, writer: &mut FrameWriter<'_>) {
        let Some(conn) = &mut self.conn else { return };
        conn.on_segment(segment, data, &self.request, writer);
        let verdict = conn.verdict;
        self.conn.take_if(|conn| conn.is_closed);
        if let Some(is_healthy) = verdict.filter(|_| self.attempt.is_some()) {
            self.conclude(is_healthy, now);
        }
    }

    fn conclude(&mut self, is_healthy: bool, now: Time) {
        (self.attempt, self.has_failed, self.abort_at) = (None, !is_healthy, now + LINGER);
        if self.backend.transport.is_plain() {
            self.backend.record_check(is_healthy, &mut self.streak);
        }
    }
}
