//! The listener's certificate: the operator's, or a self-signed one.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use ratewall_shared::config::{ApiCertificate, ApiSettings};
use ratewall_shared::text;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::credentials::read_file;
use crate::save::directory;

pub(super) fn configure(settings: &ApiSettings) -> Result<ServerConfig, String> {
    match &settings.certificate {
        ApiCertificate::Given { certificate, key } => {
            from_pem(&read_file("certificate", certificate, false)?, &read_file("key", key, true)?)
        }
        ApiCertificate::SelfSigned { kept_at } if kept_at.exists() => {
            let path = kept_at.display();
            let pem = read_file("certificate", kept_at, true).map_err(|_| {
                format!("api: cannot read {path}; run as its owner, or delete it, and a new one is made")
            })?;
            from_pem(&pem, &pem).map_err(|_| format!("api: cannot use {path}; delete it, and a new one is made"))
        }
        ApiCertificate::SelfSigned { kept_at } => {
            let pem = self_signed(settings).map_err(|error| format!("cannot make a certificate: {error}"))?;
            if let Err(error) = keep(kept_at, &pem) {
                tracing::warn!("cannot save {}: {error}; each start will have a new certificate", kept_at.display());
            }
            from_pem(pem.as_bytes(), pem.as_bytes())
        }
    }
}

/// What `configure` would fail on, short of making a certificate.
pub(super) fn fault(settings: &ApiSettings) -> Option<String> {
    match &settings.certificate {
        ApiCertificate::SelfSigned { kept_at } if !kept_at.exists() => None,
        _ => configure(settings).err(),
    }
}

/// The PEM parser's own errors are left out, since they quote the file.
fn from_pem(chain: &[u8], key: &[u8]) -> Result<ServerConfig, String> {
    let [chain, key] = [chain, key].map(|bytes| text::pem(bytes).unwrap_or_default().into_bytes());
    let chain = CertificateDer::pem_slice_iter(&chain).collect::<Result<Vec<_>, _>>().ok();
    let chain = chain.filter(|chain| !chain.is_empty()).ok_or("api.certificate: no certificate in it; use PEM form")?;
    let key = PrivateKeyDer::from_pem_slice(&key)
        .map_err(|_| "api.key: no private key in it; use PEM form, without a passphrase")?;
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds far faster than aws-lc")]
    let provider = rustls::crypto::ring::default_provider();
    ServerConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| format!("api.key: {error}; give the RSA, ECDSA or Ed25519 key of the first certificate"))
}

fn self_signed(settings: &ApiSettings) -> Result<String, rcgen::Error> {
    let mut names = ["localhost", "127.0.0.1", "::1"].map(str::to_owned).to_vec();
    let address = settings.listen.ip();
    names.extend((!address.is_unspecified() && !names.contains(&address.to_string())).then(|| address.to_string()));
    let mut parameters = rcgen::CertificateParams::new(names)?;
    parameters.distinguished_name.push(rcgen::DnType::CommonName, "ratewall");
    let key = rcgen::KeyPair::generate()?;
    Ok(parameters.self_signed(&key)?.pem() + &key.serialize_pem())
}

/// Readable by its owner alone.
fn keep(path: &Path, pem: &str) -> io::Result<()> {
    let mut file = tempfile::Builder::new().prefix(".ratewall-").tempfile_in(directory(path))?;
    file.write_all(pem.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}
