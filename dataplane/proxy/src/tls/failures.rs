//! Why handshakes with servers fail, on its way from the workers to the log.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};

use ratewall_base::Time;
use ratewall_shared::policy::Transport;
use ratewall_shared::text::printable;
use rustls::{AlertDescription, CertificateError, Error};

use super::verifier::lacks_issuer;
use super::{Connector, TransportId};
use crate::runtime::heap::uncounted;

/// How often one server's failure is logged.
const REPEAT_NS: u64 = 60_000_000_000;
/// Of a library's words, which may quote what a server has sent.
const LONGEST_QUOTE: usize = 300;

pub(crate) enum HandshakeFailure {
    Tls(io::Error),
    Silent,
    NoHttp2,
}

impl HandshakeFailure {
    /// The cause and the cure.
    fn explain(&self, transport: &Transport) -> String {
        const NO_HTTP2: &str = "it does not speak HTTP/2; turn that on there, or remove `server_protocol`";
        const NO_TLS: &str = "check its port, or remove `server_tls` if it speaks none";
        let error = match (self, &transport.tls) {
            (Self::Tls(error), _) => error,
            (Self::NoHttp2, Some(_)) => return NO_HTTP2.to_owned(),
            (Self::NoHttp2, None) => return format!("{NO_HTTP2}; if it wants TLS, add `server_tls`"),
            (Self::Silent, _) => return "it accepted the connection and fell silent; check its load and port".into(),
        };
        let quote: String = printable(&error.to_string()).chars().take(LONGEST_QUOTE).collect();
        let Some(error) = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) else {
            return format!("it closed the connection before TLS was set up; {NO_TLS}");
        };
        let roots = transport.tls.as_ref().and_then(|tls| tls.roots.as_ref()).map_or("", |roots| roots.origin());
        let cure = match error {
            _ if lacks_issuer(error) => {
                return format!(
                    "its certificate does not lead to {roots}; put its CA's certificate in `server_tls.ca_file`, \
                     and have it send its intermediates"
                );
            }
            Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. }) => {
                "set `server_tls.name` to one of its subjectAltNames"
            }
            Error::InvalidCertificate(
                CertificateError::ExpiredContext { .. } | CertificateError::NotValidYetContext { .. },
            ) => "renew it, or correct this machine's clock",
            Error::InvalidCertificate(_) => "have it issued again by a CA in `server_tls.ca_file`, as X.509 version 3",
            Error::AlertReceived(AlertDescription::NoApplicationProtocol) if transport.is_http2 => {
                return NO_HTTP2.to_owned();
            }
            Error::AlertReceived(AlertDescription::NoApplicationProtocol) => {
                return "it does not speak HTTP/1.1; set server_protocol = \"http2\"".to_owned();
            }
            Error::InvalidMessage(_) => return format!("its answer is not TLS; {NO_TLS}"),
            _ => "have it offer TLS 1.2 or 1.3 with ECDHE to `server_tls.name`, and ask for no client certificate",
        };
        format!("{quote}; {cure}")
    }
}

enum Report {
    New(String),
    LoggedAt(Time),
}

/// At most one for each server and way of speaking to it.
#[derive(Clone, Default)]
pub(crate) struct Failures(Arc<Mutex<BTreeMap<(SocketAddr, TransportId), Report>>>);

impl Failures {
    /// A worker does not wait for the lock, since the next failure will do as well.
    pub(crate) fn report(&self, server: SocketAddr, connector: &Connector, failure: &HandshakeFailure) {
        let report = || Report::New(failure.explain(&connector.transport));
        if let Ok(mut reports) = self.0.try_lock() {
            uncounted(|| _ = reports.entry((server, connector.id)).or_insert_with(report));
        }
    }

    pub(super) fn take_new(&self, now: Time) -> Vec<String> {
        let mut lines = Vec::new();
        self.0.lock().unwrap_or_else(PoisonError::into_inner).retain(|(server, _), report| match report {
            Report::LoggedAt(time) => now - *time < REPEAT_NS,
            Report::New(why) => {
                lines.push(format!("the handshake with server {server} failed: {why}"));
                *report = Report::LoggedAt(now);
                true
            }
        });
        lines
    }
}
