//! Tells a service manager how the daemon is doing, as sd_notify(3) describes.

use std::env;
use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Once;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// How long a manager that does not read may hold up the tick.
const TIMEOUT: Duration = Duration::from_secs(1);

/// Does nothing where there is no `NOTIFY_SOCKET`.
pub(crate) struct Notifier {
    manager: Option<(UnixDatagram, SocketAddr)>,
    ping_interval: Option<Duration>,
    warning: Once,
}

impl Notifier {
    pub(crate) fn from_environment() -> Self {
        let manager = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()).and_then(|name| {
            open(&name).inspect_err(|error| tracing::warn!("cannot use NOTIFY_SOCKET {name:?}: {error}")).ok()
        });
        let number = |name| env::var(name).ok().and_then(|text| text.parse::<u64>().ok());
        let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(std::process::id()));
        let timeout = number("WATCHDOG_USEC").filter(|&micros| is_ours && micros > 0).map(Duration::from_micros);
        Self { manager, ping_interval: timeout.map(|timeout| timeout / 4), warning: Once::new() }
    }

    pub(crate) fn ready(&self) {
        self.send("READY=1");
    }

    /// The manager hears of the reload's end whatever its outcome, since the old policy stays in force.
    pub(crate) fn reloading<T>(&self, reload: impl FnOnce() -> T) -> T {
        let now = clock_gettime(ClockId::Monotonic);
        self.send(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.tv_sec * 1_000_000 + now.tv_nsec / 1_000));
        let outcome = reload();
        self.ready();
        outcome
    }

    pub(crate) fn stopping(&self) {
        self.send("STOPPING=1");
    }

    /// Keeps the manager's stop timeout at least 30 s away, so that a long drain leaves time to save the state.
    pub(crate) fn still_stopping(&self) {
        self.send("EXTEND_TIMEOUT_USEC=30000000");
    }

    /// Pings the watchdog if that is due.
    pub(crate) fn alive(&self, last_ping: &mut Instant) {
        if self.ping_interval.is_some_and(|interval| last_ping.elapsed() >= interval) {
            self.send("WATCHDOG=1");
            *last_ping = Instant::now();
        }
    }

    fn send(&self, message: &str) {
        if let Some((socket, address)) = &self.manager
            && let Err(error) = socket.send_to_addr(message.as_bytes(), address)
        {
            self.warning
                .call_once(|| tracing::warn!("cannot notify the service manager: {error}; check NOTIFY_SOCKET"));
        }
    }
}

fn open(name: &OsStr) -> io::Result<(UnixDatagram, SocketAddr)> {
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    Ok((socket, address))
}
