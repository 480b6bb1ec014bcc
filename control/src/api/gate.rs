//! Decides whether a request on the API's listener is heard at all.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::credentials::{Claim, Credentials};
use super::origin;
use super::throttle::Throttle;
use crate::controller::lock;
use crate::http::party;

const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Gate {
    credentials: Credentials,
    throttle: Mutex<Throttle>,
    /// The count of wrong credentials, and when it was last logged.
    failures: Mutex<(u64, Option<Instant>)>,
}

pub(super) enum Denial {
    CrossSite,
    Unauthenticated,
    TooManyGuesses,
}

impl Gate {
    pub(super) fn new(credentials: Credentials) -> Self {
        Self { credentials, throttle: Mutex::default(), failures: Mutex::default() }
    }

    pub(super) fn admit(&self, headers: &HeaderMap, claim: Option<Claim>, peer: SocketAddr) -> Result<(), Denial> {
        // First, so that another site cannot run up a debt for the operator's address either.
        if origin::is_cross_site(headers) {
            return Err(Denial::CrossSite);
        }
        let right = self.credentials.accept(&claim.ok_or(Denial::Unauthenticated)?);
        let wait = lock(&self.throttle).wait(party(peer), right, Instant::now());
        thread::sleep(wait.ok_or(Denial::TooManyGuesses)?);
        if right {
            return Ok(());
        }
        let (count, logged) = &mut *lock(&self.failures);
        *count += 1;
        if logged.is_none_or(|logged| logged.elapsed() >= LOG_INTERVAL) {
            *logged = Some(Instant::now());
            tracing::warn!("wrong API credential from {} ({count} from anywhere since start)", peer.ip());
        }
        Err(Denial::Unauthenticated)
    }
}

impl Denial {
    pub(super) fn respond(self, render: impl FnOnce(StatusCode, &str) -> Response<Vec<u8>>) -> Response<Vec<u8>> {
        let (status, text, header) = match self {
            Self::CrossSite => {
                (StatusCode::FORBIDDEN, "Another site sent this request; type the address, or use a bookmark", None)
            }
            Self::Unauthenticated => {
                let challenge = "Basic realm=\"ratewall\", charset=\"UTF-8\"";
                (StatusCode::UNAUTHORIZED, "Authorization required", Some((WWW_AUTHENTICATE, challenge)))
            }
            Self::TooManyGuesses => {
                (StatusCode::TOO_MANY_REQUESTS, "Too many wrong credentials; try again", Some((RETRY_AFTER, "10")))
            }
        };
        let mut response = render(status, text);
        response.headers_mut().extend(header.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}
