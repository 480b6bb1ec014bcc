//! The credentials and the certificate in force, which a reload replaces together.

use std::sync::{Arc, Mutex};

use ratewall_shared::config::{ApiCertificate, ApiSettings, Config};
use ratewall_shared::stats::CertificateStats;
use ratewall_shared::sync::lock;

use super::credentials::Credentials;
use super::tls;
use crate::controller::{Commit, Reload, can_read_again};

pub(super) struct Access {
    pub(super) credentials: Arc<Credentials>,
    pub(super) tls: Arc<rustls::ServerConfig>,
    certificate: Option<CertificateStats>,
}

impl Access {
    pub(super) fn read(settings: &ApiSettings) -> Result<Self, String> {
        let (credentials, (tls, certificate)) = (Credentials::read(settings)?, tls::configure(settings)?);
        Ok(Self { credentials: credentials.into(), tls: tls.into(), certificate })
    }
}

pub(super) struct Reloader(pub(super) Arc<Mutex<Access>>);

impl Reload for Reloader {
    fn prepare(&self, config: &Config, warnings: &mut Vec<String>) -> Result<Option<Commit<'_>>, String> {
        let Some(settings) = &config.api else {
            warnings.push("[api] is gone, but until a restart it listens and takes its old credentials".to_owned());
            return Ok(None);
        };
        let mut files: Vec<_> = settings.password_file.iter().chain(&settings.api_key_file).collect();
        if let ApiCertificate::Given { certificate, key } = &settings.certificate {
            files.extend([certificate, key]);
        }
        if !can_read_again("api", files, warnings) {
            return Ok(None);
        }
        let access = Access::read(settings)
            .map_err(|fault| format!("{fault}. Until a reload succeeds, the old credentials stay in force"))?;
        Ok(Some(Box::new(move || *lock(&self.0) = access)))
    }

    fn certificate(&self) -> Option<CertificateStats> {
        lock(&self.0).certificate.clone()
    }
}
