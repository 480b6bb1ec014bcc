//! Decides whether a request on the API's listener is heard at all.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use ratewall_shared::sync::lock;

use super::credentials::{ClaimedIdentity, Credentials};
use super::origin;
use super::throttle::Throttle;
use crate::http::{Admission, peer_key};

const LOG_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Authenticator {
    throttle: Mutex<Throttle>,
    /// The count of wrong credentials, and when it was last logged.
    failures: Mutex<(u64, Option<Instant>)>,
}

pub(super) struct AuthResult {
    denial: Option<Denial>,
    delay: Duration,
}

enum Denial {
    CrossSite,
    Unauthenticated,
    TooManyGuesses,
}

impl Authenticator {
    pub(super) fn admit(
        &self,
        headers: &HeaderMap,
        identity: Option<ClaimedIdentity>,
        credentials: &Credentials,
        peer: SocketAddr,
    ) -> AuthResult {
        let at_once = |denial| AuthResult { denial: Some(denial), delay: Duration::ZERO };
        // First, so that another site cannot run up a debt for the operator's address either.
        if origin::is_cross_site(headers) {
            return at_once(Denial::CrossSite);
        }
        let Some(right) = identity.map(|identity| credentials.accept(&identity)) else {
            return at_once(Denial::Unauthenticated);
        };
        let Some(delay) = lock(&self.throttle).wait(peer_key(peer), right, Instant::now()) else {
            return at_once(Denial::TooManyGuesses);
        };
        if right {
            return AuthResult { denial: None, delay };
        }
        let (count, logged) = &mut *lock(&self.failures);
        *count += 1;
        if logged.is_none_or(|logged| logged.elapsed() >= LOG_INTERVAL) {
            *logged = Some(Instant::now());
            tracing::warn!("wrong API credential from {} ({count} from anywhere since start)", peer.ip());
        }
        AuthResult { denial: Some(Denial::Unauthenticated), delay }
    }
}

impl AuthResult {
    pub(super) fn respond(
        self,
        serve: impl FnOnce() -> Response<Vec<u8>>,
        render_denial: impl FnOnce(StatusCode, &str) -> Response<Vec<u8>>,
    ) -> Response<Vec<u8>> {
        let admission = Admission { is_authenticated: self.denial.is_none(), delay: self.delay };
        let mut response = self.denial.map_or_else(serve, |denial| denial.respond(render_denial));
        response.extensions_mut().insert(admission);
        response
    }
}

impl Denial {
    fn respond(self, render: impl FnOnce(StatusCode, &str) -> Response<Vec<u8>>) -> Response<Vec<u8>> {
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
