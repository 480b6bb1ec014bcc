//! How connections, the proxy and the health checks speak to a pool's servers.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::{CertificateDer, ServerName};

/// A sub-service has its service's, but for `is_checked_by_https`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Upstream {
    pub transport: Transport,
    /// In place of `Options::server_timeout`.
    pub timeout: Option<Duration>,
    /// Its check by HTTP uses TLS, whether or not its requests do.
    pub is_checked_by_https: bool,
    /// Its servers see our address in place of each client's. Never set for a proxied service, whose servers always do.
    pub source_nat: bool,
}

/// The default is HTTP/1.1 in the clear.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Transport {
    pub tls: Option<ServerTls>,
    pub is_http2: bool,
}

impl Transport {
    pub fn is_plain(&self) -> bool {
        self.tls.is_none() && !self.is_http2
    }

    /// As in the config file.
    pub fn protocol(&self) -> &'static str {
        if self.is_http2 { "http2" } else { "http1" }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ServerTls {
    /// What is asked for, and what a certificate must have. `None` is each server's address.
    pub name: Option<ServerName<'static>>,
    /// `None` takes any certificate.
    pub roots: Option<Arc<Roots>>,
}

/// The certificates that a server's must lead to. They compare by a digest, since workers do that too.
pub struct Roots {
    file: Option<String>,
    certificates: Vec<CertificateDer<'static>>,
    digest: u64,
}

impl Roots {
    pub(crate) fn new(file: Option<String>, certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut hasher = DefaultHasher::new();
        file.hash(&mut hasher);
        certificates.iter().for_each(|certificate| certificate[..].hash(&mut hasher));
        Self { file, certificates, digest: hasher.finish() }
    }

    pub fn certificates(&self) -> &[CertificateDer<'static>] {
        &self.certificates
    }

    /// Where they are from, for messages.
    pub fn origin(&self) -> &str {
        self.file.as_deref().unwrap_or("the system's CA certificates")
    }
}

impl PartialEq for Roots {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

impl Eq for Roots {}

impl Hash for Roots {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.digest.hash(state);
    }
}

impl fmt::Debug for Roots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.origin())
    }
}
