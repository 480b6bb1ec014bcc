//! A service's `server_tls`, `server_protocol` and `server_timeout`.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};

use super::files::Files;
use super::node::{Fault, Node, Section, Warnings};
use super::schema;
use crate::policy::{Roots, ServerTls, Service, Transport, Upstream};

const DAY: u64 = 86_400;

/// Reads each set of CA certificates once, however many services have it.
#[derive(Default)]
pub(super) struct Reader {
    /// By file. The system's have none.
    roots: HashMap<Option<String>, Arc<Roots>>,
}

impl Reader {
    pub(super) fn read(
        &mut self,
        table: &Section<'_>,
        service: &Service,
        files: Files<'_>,
        warnings: &mut Warnings,
    ) -> Result<Upstream, Fault> {
        let timeout = table.read("server_timeout", |node| node.duration(1..=DAY))?;
        if timeout.is_some() && !service.is_proxied {
            let message = "only the proxy waits for a response; remove this, or set proxy = true";
            warnings.add("not proxied", table.fault_at("server_timeout", message));
        }
        let is_http2 = table.read("server_protocol", |node| node.choice(&[("http1", false), ("http2", true)]))?;
        let tls = table.read("server_tls", |node| self.tls(node, files, warnings))?;
        let transport = Transport { tls, is_http2: is_http2.unwrap_or(false) };
        Ok(Upstream { transport, timeout, ..Upstream::default() })
    }

    fn tls(&mut self, node: &Node<'_>, files: Files<'_>, warnings: &mut Warnings) -> Result<ServerTls, Fault> {
        let table = node.section(schema::SERVER_TLS)?;
        let (name, file) = (table.read("name", name)?, table.get("ca_file"));
        if table.read("verify", Node::flag)? == Some(false) {
            let message = "any certificate is taken, so whoever can reach the servers' link can pose as them; \
                           remove this, and give their CA as `ca_file`";
            warnings.add("unverified servers", table.fault_at("verify", message));
            return Ok(ServerTls { name, roots: None });
        }
        let key = file.as_ref().map(Node::text).transpose()?.map(str::to_owned);
        let roots = match (self.roots.get(&key), &file) {
            (Some(known), _) => Arc::clone(known),
            (None, Some(file)) => Arc::new(from_file(file, files)?),
            (None, None) => Arc::new(from_system(node, files)?),
        };
        self.roots.insert(key, Arc::clone(&roots));
        Ok(ServerTls { name, roots: Some(roots) })
    }
}

fn name(node: &Node<'_>) -> Result<ServerName<'static>, Fault> {
    let name = node.as_text().and_then(|text| ServerName::try_from(text.trim().to_owned()).ok());
    name.ok_or_else(|| {
        node.expected("a name in the servers' certificates, with no port or *, such as \"app.internal\"")
    })
}

fn from_file(node: &Node<'_>, files: Files<'_>) -> Result<Roots, Fault> {
    let pem = files.pem(node)?;
    let certificates = CertificateDer::pem_slice_iter(pem.text.as_bytes()).collect::<Result<Vec<_>, _>>();
    let certificates = certificates.unwrap_or_default();
    let (usable, _) = RootCertStore::empty().add_parsable_certificates(certificates.iter().cloned());
    if usable == 0 && files.reads_pem {
        let cure = "give the certificate of the servers' CA, or their own, in PEM form";
        return Err(node.fault(format!("{}: no whole certificate in it; {cure}", pem.origin)));
    }
    Ok(Roots::new(Some(pem.origin), certificates))
}

fn from_system(node: &Node<'_>, files: Files<'_>) -> Result<Roots, Fault> {
    let certificates = if files.reads_pem { rustls_native_certs::load_native_certs().certs } else { Vec::new() };
    if certificates.is_empty() && files.reads_pem {
        return Err(node.fault("this machine has no CA certificates; give `ca_file`, or install ca-certificates"));
    }
    Ok(Roots::new(None, certificates))
}
