//! The listener's certificate: the operator's, or a self-signed one.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use ratewall_shared::config::{ApiCertificate, ApiSettings};
use ratewall_shared::policy::{Certificate, Pem};
use ratewall_shared::stats::CertificateStats;
use ratewall_shared::{text, tls};
use rustls::ServerConfig;
use rustls::sign::SingleCertAndKey;

use super::credentials::read_file;
use crate::save::directory;

type Configured = (ServerConfig, Option<CertificateStats>);

pub(super) fn configure(settings: &ApiSettings) -> Result<Configured, String> {
    match &settings.certificate {
        ApiCertificate::Given { certificate, key } => {
            let (chain, secret) = (read_file("certificate", certificate, false)?, read_file("key", key, true)?);
            from_pem([(certificate, &chain), (key, &secret)])
        }
        ApiCertificate::SelfSigned { kept_at } if kept_at.exists() => {
            let path = kept_at.display();
            let pem = read_file("certificate", kept_at, true).map_err(|_| {
                format!("api: cannot read {path}; run as its owner, or delete it, and a new one is made")
            })?;
            from_pem([(kept_at, &pem); 2])
                .map_err(|_| format!("api: cannot use {path}; delete it, and a new one is made"))
        }
        ApiCertificate::SelfSigned { kept_at } => {
            let pem = self_signed(own_names(settings))?;
            if let Err(error) = keep(kept_at, &pem) {
                tracing::warn!("cannot save {}: {error}; each start will have a new certificate", kept_at.display());
            }
            from_pem([(kept_at, pem.as_bytes()); 2])
        }
    }
}

/// What `configure` would find, short of making a certificate.
pub(super) fn examine(settings: &ApiSettings) -> Result<Option<CertificateStats>, String> {
    match &settings.certificate {
        ApiCertificate::SelfSigned { kept_at } if !kept_at.exists() => Ok(None),
        _ => configure(settings).map(|(_, certificate)| certificate),
    }
}

/// From the certificate's file and the key's.
fn from_pem(files: [(&Path, &[u8]); 2]) -> Result<Configured, String> {
    let [chain, key] = files.map(|(path, bytes)| {
        let origin = text::printable(&path.to_string_lossy());
        let text = text::pem(bytes).ok_or_else(|| format!("api: {origin}: {}", tls::not_pem(&origin, bytes)))?;
        Ok::<_, String>(Pem { origin, text })
    });
    let (chain, key) = (chain?, key?);
    if !chain.text.contains("CERTIFICATE-----") {
        return Err("api.certificate: no certificate in it; use PEM form".to_owned());
    }
    let stats = CertificateStats::of(&chain, "api", None);
    let key = tls::load(&Certificate { chain, key }).map_err(|why| format!("api: {why}"))?;
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds far faster than aws-lc")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ServerConfig::builder_with_provider(Arc::new(provider)).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| format!("api: {error}"))?;
    Ok((builder.with_no_client_auth().with_cert_resolver(Arc::new(SingleCertAndKey::from(key))), stats))
}

fn own_names(settings: &ApiSettings) -> Vec<String> {
    let mut names = ["localhost", "127.0.0.1", "::1"].map(str::to_owned).to_vec();
    let address = settings.listen.ip();
    names.extend((!address.is_unspecified() && !names.contains(&address.to_string())).then(|| address.to_string()));
    names
}

/// A certificate and its key, as PEM.
pub(super) fn self_signed(names: Vec<String>) -> Result<String, String> {
    let make = || {
        let mut parameters = rcgen::CertificateParams::new(names)?;
        parameters.distinguished_name.push(rcgen::DnType::CommonName, "ratewall");
        let key = rcgen::KeyPair::generate()?;
        Ok(parameters.self_signed(&key)?.pem() + &key.serialize_pem())
    };
    make().map_err(|error: rcgen::Error| format!("cannot make a certificate: {error}"))
}

/// Readable by its owner alone.
fn keep(path: &Path, pem: &str) -> io::Result<()> {
    let mut file = tempfile::Builder::new().prefix(".ratewall-").tempfile_in(directory(path))?;
    file.write_all(pem.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}
