//! The checks of one server, one after another, and the status that they add up to.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use ratewall_limits::{Address, Status, Target};
use ratewall_shared::policy::Check;

use super::call::Call;
use super::voice::Voice;
use super::{MILLISECOND, SECOND};
use crate::agenda::NEVER;
use crate::wire::{Ports, Segment};

/// How often a link address is confirmed, where the checks do not do it sooner.
const REFRESH: u64 = 30 * SECOND;
/// The first wait before sending again. Each later one is twice as long, up to `LONGEST_RETRY`.
const RETRY: u64 = 200 * MILLISECOND;
const LONGEST_RETRY: u64 = SECOND;
/// A new server's first answer may reach a worker that has not yet heard of it.
const NEW_SERVER_RETRY: u64 = 5 * MILLISECOND;
/// How long a connection may take to close, after its verdict.
const LINGER: u64 = 2 * SECOND;

pub(super) struct Probe {
    pub(super) target: Arc<Target>,
    pub(super) address: Address,
    request: Box<[u8]>,
    /// The check that has no verdict yet.
    attempt: Option<Attempt>,
    call: Option<Call>,
    next_check: u64,
    /// How much sooner than usual the second check comes. All new servers have their first at once.
    head_start: u64,
    refresh_at: u64,
    hang_up_at: u64,
    /// The verdicts in a row that disagree with the status.
    streak: u32,
    has_failed: bool,
}

#[derive(Clone, Copy)]
struct Attempt {
    started: u64,
    retry_at: u64,
    wait: u64,
}

/// Gives the port and the first sequence number for a connection from an own address.
pub(super) type Dial<'a> = &'a mut dyn FnMut(Address) -> (u16, u32);

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().clamp(MILLISECOND.into(), (NEVER / 4).into()) as u64
}

fn port_of(target: &Target) -> u16 {
    target.health.port.unwrap_or(target.endpoint.port())
}

fn request_for(target: &Target) -> String {
    let Check::Http { path, host } = &target.health.check else { return String::new() };
    let endpoint = std::net::SocketAddr::new(target.endpoint.ip(), port_of(target)).to_string();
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
    pub(super) fn new(target: Arc<Target>, serial: u32, now: u64) -> Self {
        let golden_fraction = u128::from(serial.wrapping_mul(0x9e37_79b9));
        Self {
            address: target.endpoint.ip().into(),
            request: request_for(&target).into_bytes().into(),
            attempt: None,
            call: None,
            next_check: now,
            head_start: ((u128::from(nanos(target.health.interval)) * golden_fraction) >> 32) as u64,
            refresh_at: now,
            hang_up_at: NEVER,
            streak: 0,
            has_failed: false,
            target,
        }
    }

    /// Forgets the check under way, whose answer would go to addresses that we no longer have.
    pub(super) fn start_over(&mut self, now: u64) {
        (self.call, self.refresh_at) = (None, now);
        if self.attempt.take().is_some() {
            self.next_check = now;
        }
    }

    pub(super) fn ports(&self) -> Option<Ports> {
        self.call.as_ref().map(|call| call.ports)
    }

    pub(super) fn awaits_link(&self) -> bool {
        self.attempt.is_some() && self.call.is_none()
    }

    /// When `step` has something to do.
    pub(super) fn deadline(&self, now: u64) -> u64 {
        let Some(attempt) = self.attempt else {
            return self.next_check.min(self.refresh_at).min(if self.call.is_some() { self.hang_up_at } else { NEVER });
        };
        // The answer to a look-up may reach another worker, which cannot wake us.
        let look = now + (now.saturating_sub(attempt.started) / 2).max(MILLISECOND);
        attempt.retry_at.min(self.gives_up_at(attempt)).min(if self.call.is_none() { look } else { NEVER })
    }

    fn gives_up_at(&self, attempt: Attempt) -> u64 {
        attempt.started + nanos(self.target.health.timeout)
    }

    pub(super) fn step(&mut self, now: u64, dial: Dial<'_>, voice: &mut Voice<'_>) {
        if self.attempt.is_none() {
            if now >= self.next_check.min(self.hang_up_at) {
                self.hang_up(voice);
            }
            if now >= self.next_check {
                self.begin(now, voice);
            } else if now >= self.refresh_at {
                self.ask(now, false, voice);
            }
        }
        let Some(attempt) = self.attempt else { return };
        if self.call.is_none() && self.own_address(voice).is_none() && self.target.take_heard() {
            return self.conclude(true, now);
        }
        if now >= self.gives_up_at(attempt) {
            self.hang_up(voice);
            return self.conclude(false, now);
        }
        if self.call.is_none() && self.connect(dial, voice) {
            self.attempt = Some(Attempt { started: attempt.started, ..self.attempt_from(now, RETRY) });
        } else if now >= attempt.retry_at {
            match &mut self.call {
                Some(call) => call.transmit(&self.request, voice),
                None => self.ask(now, true, voice),
            }
            let wait = (2 * attempt.wait).min(LONGEST_RETRY);
            self.attempt = Some(Attempt { retry_at: now + wait, wait, ..attempt });
        }
    }

    /// Where the check's connection comes from. Without one, the link is all that is checked.
    fn own_address(&self, voice: &Voice<'_>) -> Option<Address> {
        voice.identity.own_towards(self.address).filter(|_| self.target.health.check != Check::Link)
    }

    fn attempt_from(&self, now: u64, wait: u64) -> Attempt {
        let wait = wait.min(nanos(self.target.health.timeout) / 4);
        Attempt { started: now, retry_at: now + wait, wait }
    }

    fn begin(&mut self, now: u64, voice: &mut Voice<'_>) {
        // Late checks keep their place in the interval, so that they do not bunch up after a stall.
        let interval = nanos(self.target.health.interval);
        self.next_check = now + interval - (now - self.next_check + std::mem::take(&mut self.head_start)) % interval;
        let is_new = self.target.status() == Status::Pending;
        self.attempt = Some(self.attempt_from(now, if is_new { NEW_SERVER_RETRY } else { RETRY }));
        // Only what is heard from now on counts.
        self.target.take_heard();
        if self.own_address(voice).is_none() || self.has_failed || now >= self.refresh_at {
            // A server that failed may have been replaced, and be at another link address.
            self.ask(now, self.has_failed, voice);
        }
    }

    fn ask(&mut self, now: u64, everyone: bool, voice: &mut Voice<'_>) {
        voice.ask(self.address, self.target.link().filter(|_| !everyone));
        self.refresh_at = now + REFRESH;
    }

    fn connect(&mut self, dial: Dial<'_>, voice: &mut Voice<'_>) -> bool {
        let Some((own, link)) = self.own_address(voice).zip(self.target.link()) else { return false };
        let (port, first) = dial(own);
        let ports = [port, port_of(&self.target)];
        let call = self.call.insert(Call::new(voice.route(link, [own, self.address], ports), ports, first));
        call.transmit(&self.request, voice);
        true
    }

    fn hang_up(&mut self, voice: &mut Voice<'_>) {
        if let Some(mut call) = self.call.take() {
            call.abort(voice);
        }
    }

    pub(super) fn on_segment(&mut self, segment: &Segment, data: &[u8], now: u64, voice: &mut Voice<'_>) {
        let Some(call) = &mut self.call else { return };
        call.on_segment(segment, data, &self.request, voice);
        let verdict = call.verdict;
        self.call.take_if(|call| call.is_closed);
        if let Some(is_healthy) = verdict.filter(|_| self.attempt.is_some()) {
            self.conclude(is_healthy, now);
        }
    }

    fn conclude(&mut self, is_healthy: bool, now: u64) {
        (self.attempt, self.has_failed, self.hang_up_at) = (None, !is_healthy, now + LINGER);
        let health = &self.target.health;
        let (verdict, needed) = if is_healthy { (Status::Up, health.rise) } else { (Status::Down, health.fall) };
        let status = self.target.status();
        self.streak = if status == verdict { 0 } else { self.streak + 1 };
        if status == Status::Pending || self.streak >= needed {
            self.target.set_status(verdict);
            self.streak = 0;
        }
    }
}
