//! Turns what the policy says about speaking to servers into TLS settings. Runs on the control thread.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use ratewall_shared::policy::{Policy, Transport};
use rustls::ClientConfig;
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;

use super::failures::Failures;
use super::verifier::Verifier;

/// A connection serves only requests that would have made it the same way. The default is HTTP/1.1 in the clear.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TransportId(u64);

impl TransportId {
    pub(crate) const MAX: Self = Self(u64::MAX);
}

/// One way to speak to servers, other than HTTP/1.1 in the clear. It outlives the reloads that leave it as it is.
pub(crate) struct Connector {
    pub(crate) id: TransportId,
    pub(crate) transport: Transport,
    /// It resumes no session.
    pub(crate) tls: Option<Arc<ClientConfig>>,
    pub(crate) failures: Failures,
}

#[derive(Default)]
pub(crate) struct ServiceSettings {
    pub(crate) connector: Option<Arc<Connector>>,
    pub(crate) timeout: Option<Duration>,
}

impl ServiceSettings {
    pub(crate) fn transport(&self) -> TransportId {
        self.connector.as_ref().map(|connector| connector.id).unwrap_or_default()
    }
}

static USUAL: ServiceSettings = ServiceSettings { connector: None, timeout: None };

#[derive(Default)]
pub(crate) struct Connectors {
    by_transport: HashMap<Transport, Arc<Connector>>,
    /// Of all proxied services. Empty where all have the usual.
    by_service: HashMap<SocketAddr, ServiceSettings>,
    pub(super) failures: Failures,
}

impl Connectors {
    pub(super) fn successor(&self, policy: &Policy, provider: &Arc<CryptoProvider>) -> Result<Self, rustls::Error> {
        let mut next = Self { failures: self.failures.clone(), ..Self::default() };
        for service in &policy.services {
            for pool in service.pool.subs.iter().map(|sub| &sub.pool).chain([&service.pool]) {
                for server in &pool.servers {
                    next.add(&pool.check_transport(server), self, provider)?;
                }
            }
            if service.is_proxied {
                let upstream = &service.pool.upstream;
                let connector = next.add(&upstream.transport, self, provider)?;
                let settings = ServiceSettings { connector, timeout: upstream.timeout };
                next.by_service.insert(SocketAddr::new(service.address, service.port), settings);
            }
        }
        if next.by_service.values().all(|settings| settings.connector.is_none() && settings.timeout.is_none()) {
            next.by_service.clear();
        }
        Ok(next)
    }

    fn add(
        &mut self,
        transport: &Transport,
        previous: &Self,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Option<Arc<Connector>>, rustls::Error> {
        if transport.is_plain() {
            return Ok(None);
        }
        let connector = match self.get(transport).or_else(|| previous.get(transport)) {
            Some(known) => Arc::clone(known),
            None => {
                let mut hasher = DefaultHasher::new();
                transport.hash(&mut hasher);
                let (id, tls) = (TransportId(hasher.finish()), client_config(transport, provider)?);
                Arc::new(Connector { id, transport: transport.clone(), tls, failures: self.failures.clone() })
            }
        };
        self.by_transport.insert(transport.clone(), Arc::clone(&connector));
        Ok(Some(connector))
    }

    pub(crate) fn get(&self, transport: &Transport) -> Option<&Arc<Connector>> {
        self.by_transport.get(transport)
    }

    /// `None` for a service that has left the policy, and may have wanted TLS.
    #[inline]
    pub(crate) fn of_service(&self, service: &SocketAddr) -> Option<&ServiceSettings> {
        if self.by_service.is_empty() { Some(&USUAL) } else { self.by_service.get(service) }
    }
}

fn client_config(
    transport: &Transport,
    provider: &Arc<CryptoProvider>,
) -> Result<Option<Arc<ClientConfig>>, rustls::Error> {
    let Some(tls) = &transport.tls else { return Ok(None) };
    let verifier = Arc::new(Verifier::new(tls.roots.as_ref(), provider.signature_verification_algorithms));
    let builder = ClientConfig::builder_with_provider(Arc::clone(provider)).with_safe_default_protocol_versions()?;
    let mut config = builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
    config.alpn_protocols = vec![if transport.is_http2 { "h2" } else { "http/1.1" }.into()];
    config.resumption = Resumption::disabled();
    Ok(Some(Arc::new(config)))
}
