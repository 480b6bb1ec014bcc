//! Turns the policy's certificates into TLS settings. Runs on the control thread.

mod connectors;
mod failures;
mod handshakes;
mod sessions;
mod verifier;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

pub(crate) use connectors::{Connector, Connectors, ServiceSettings, TransportId};
pub(crate) use failures::HandshakeFailure;
pub(crate) use handshakes::HandshakeQueue;
use hashbrown::HashMap;
use ratewall_base::Time;
use ratewall_limits::Address;
use ratewall_shared::policy::{Certificate, Policy};
use ratewall_shared::stats::CertificateStats;
use ratewall_shared::tls;
use rustls::ServerConfig;
use rustls::pki_types::UnixTime;
use rustls::server::{ClientHello, ProducesTickets, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use sessions::Sessions;
use webpki::{EndEntityCert, KeyUsage};

const DAY: u64 = 86_400;

/// The TLS settings of each service that has any, towards its clients and its servers.
#[derive(Clone, Default)]
pub struct TlsConfigs(Arc<HashMap<SocketAddr, TlsConfig>>, pub(crate) Arc<Connectors>);

impl TlsConfigs {
    pub(crate) fn get(&self, service: SocketAddr) -> Option<TlsConfig> {
        self.0.get(&service).cloned()
    }
}

#[derive(Clone)]
pub(crate) struct TlsConfig(Arc<ServerConfig>, Sessions);

impl TlsConfig {
    /// rustls does not tell the cache whose session it is, so each handshake gets settings that do.
    pub(crate) fn config_for(&self, client: Address) -> Arc<ServerConfig> {
        let mut config = ServerConfig::clone(&self.0);
        config.session_storage = self.1.of(client);
        Arc::new(config)
    }
}

/// What to do about a certificate that is out of date.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    /// For a start, which all other traffic depends on.
    Allow,
    /// Unless it is in use already, since it would then stand in the way of every change.
    Refuse,
}

#[derive(Clone)]
struct Loaded {
    source: Certificate,
    key: Arc<CertifiedKey>,
    stats: Option<CertificateStats>,
    /// What the log has said of it: that it is out of date, and that it soon will be.
    is_reported: bool,
    is_forewarned: bool,
}

/// What outlives reloads: the certificates in use, and the secrets that sessions resume by.
#[derive(Clone, Default)]
pub struct Certificates {
    loaded: Vec<Loaded>,
    stats: Vec<CertificateStats>,
    resumption: Option<(Arc<dyn ProducesTickets>, Sessions)>,
    configs: TlsConfigs,
}

impl Certificates {
    pub fn configs(&self) -> TlsConfigs {
        self.configs.clone()
    }

    /// The certificates of `policy`, to take the place of these.
    pub fn successor(&self, policy: &Policy, expiry: Expiry) -> Result<Self, String> {
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds far faster than aws-lc")]
        let (provider, new_ticketer) =
            (Arc::new(rustls::crypto::ring::default_provider()), rustls::crypto::ring::Ticketer::new);
        let (mut next, mut configs) = (Self { resumption: self.resumption.clone(), ..Self::default() }, HashMap::new());
        for service in policy.services.iter().filter(|service| !service.certificates.is_empty()) {
            let failed = |cause: &dyn std::fmt::Display| format!("service {}: {cause}", service.name);
            let (mut resolver, earlier) = (CertResolver::default(), next.stats.len());
            for source in &service.certificates {
                let known = self.loaded.iter().find(|known| known.source == *source).cloned();
                let loaded = known.map_or_else(|| load(source, expiry), Ok).map_err(|cause| failed(&cause))?;
                resolver.add(&loaded.key);
                let stats =
                    loaded.stats.clone().map(|stats| CertificateStats { service: Some(service.name.clone()), ..stats });
                next.stats.extend(stats.filter(|stats| !next.stats[earlier..].contains(stats)));
                next.loaded.push(loaded);
            }
            let builder =
                ServerConfig::builder_with_provider(Arc::clone(&provider)).with_safe_default_protocol_versions();
            let mut config =
                builder.map_err(|error| failed(&error))?.with_no_client_auth().with_cert_resolver(Arc::new(resolver));
            let resumption = match next.resumption.take() {
                Some(resumption) => resumption,
                None => (new_ticketer().map_err(|error| failed(&error))?, Sessions::default()),
            };
            let (ticketer, sessions) = next.resumption.insert(resumption).clone();
            config.ticketer = ticketer;
            config.alpn_protocols = [&b"h2"[..], b"http/1.1", b"http/1.0"].map(Vec::from).into();
            configs.insert(SocketAddr::new(service.address, service.port), TlsConfig(Arc::new(config), sessions));
        }
        let connectors = self.configs.1.successor(policy, &provider).map_err(|error| format!("server_tls: {error}"))?;
        Ok(Self { configs: TlsConfigs(Arc::new(configs), Arc::new(connectors)), ..next })
    }

    /// Why handshakes with servers have failed: a line for each, at most once a minute.
    #[doc(hidden)]
    pub fn server_failures(&self, now: Time) -> Vec<String> {
        self.configs.1.failures.take_new(now)
    }

    #[doc(hidden)]
    pub fn stats(&self) -> &[CertificateStats] {
        &self.stats
    }

    /// Names each certificate in use once when it is about to expire, and once when it is out of date.
    pub fn warnings(&mut self) -> Vec<String> {
        let warn = |loaded: &mut Loaded| {
            if let Some(warning) = out_of_date(&loaded.source, &loaded.key) {
                loaded.is_reported = true;
                return Some(warning);
            }
            let warning = loaded.stats.as_ref()?.warning(SystemTime::now());
            warning.filter(|_| !std::mem::replace(&mut loaded.is_forewarned, true))
        };
        self.loaded.iter_mut().filter(|loaded| !loaded.is_reported).filter_map(warn).collect()
    }
}

fn load(source: &Certificate, expiry: Expiry) -> Result<Loaded, String> {
    let (file, key) = (&source.chain.origin, tls::load(source)?);
    EndEntityCert::try_from(&key.cert[0]).map_err(|error| {
        format!("{file}: its first certificate is not sound X.509 version 3 ({error}); have it issued again")
    })?;
    match out_of_date(source, &key).filter(|_| expiry == Expiry::Refuse) {
        Some(warning) => Err(warning),
        None => Ok(Loaded {
            source: source.clone(),
            key: Arc::new(key),
            stats: CertificateStats::of(&source.chain, "service", None),
            is_reported: false,
            is_forewarned: false,
        }),
    }
}

fn out_of_date(source: &Certificate, key: &CertifiedKey) -> Option<String> {
    let (file, certificate) = (&source.chain.origin, EndEntityCert::try_from(key.cert.first()?).ok()?);
    let days = |from: UnixTime, to: UnixTime| to.as_secs().saturating_sub(from.as_secs()) / DAY;
    // With nobody to trust this always fails, but the dates are checked first.
    match certificate.verify_for_usage(&[], &[], &[], UnixTime::now(), KeyUsage::server_auth(), None, None).err()? {
        webpki::Error::CertExpired { time, not_after } => Some(format!(
            "{file}: the certificate has expired (days since: {}); renew it, and reload",
            days(not_after, time)
        )),
        webpki::Error::CertNotValidYet { time, not_before } => Some(format!(
            "{file}: the certificate is not valid yet (days to go: {}); wait, or correct this machine's clock",
            days(time, not_before)
        )),
        webpki::Error::InvalidCertValidity => {
            Some(format!("{file}: the certificate expired before it began; renew it"))
        }
        _ => None,
    }
}

/// Chooses by the name that the client asks for, and then by what it can verify.
#[derive(Debug, Default)]
struct CertResolver {
    all: Vec<Arc<CertifiedKey>>,
    /// In lower case. A wildcard goes by the rest of its name, from the dot.
    by_name: HashMap<String, Vec<Arc<CertifiedKey>>>,
}

impl CertResolver {
    fn add(&mut self, key: &Arc<CertifiedKey>) {
        self.all.push(Arc::clone(key));
        let certificate = key.cert.first().and_then(|first| EndEntityCert::try_from(first).ok());
        for name in certificate.iter().flat_map(|certificate| certificate.valid_dns_names()) {
            self.by_name.entry(name.trim_start_matches('*').to_ascii_lowercase()).or_default().push(Arc::clone(key));
        }
    }
}

impl ResolvesServerCert for CertResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().unwrap_or_default();
        let named = [Some(name), name.find('.').map(|dot| &name[dot..])].into_iter().flatten();
        let mut candidates = named.filter_map(|name| self.by_name.get(name)).flatten().chain(&self.all);
        candidates.find(|each| each.key.choose_scheme(hello.signature_schemes()).is_some()).cloned()
    }
}
