//! The certificates that the API keeps, each with its key in one file beside the config.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use ratewall_shared::message::{Reason, Refusal, Reply};
use ratewall_shared::policy::{Certificate, Pem, Policy};
use ratewall_shared::{text, tls};

use super::Controller;
use super::record::logged;
use crate::save::{Staged, directory};

const DIRECTORY: &str = "api-certificates";
const MAX_CERTIFICATES: usize = 1_000;
const MAX_NAME: usize = 200;

/// Can only name a file directly in `DIRECTORY`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CertificateName(String);

impl CertificateName {
    pub(crate) fn new(name: &str) -> Result<Self, Refusal> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._-*+@".contains(c);
        if (1..=MAX_NAME).contains(&name.len()) && name.chars().all(is_allowed) && !name.starts_with('.') {
            return Ok(Self(name.to_owned()));
        }
        Err(Reason::Invalid.because(format!(
            "Invalid certificate name: give up to {MAX_NAME} letters, digits and ._-*+@, with no dot first"
        )))
    }

    /// The opposite of `file`.
    pub(crate) fn of_file(file: &str) -> Option<Self> {
        Self::new(file.strip_prefix(DIRECTORY)?.strip_prefix('/')?.strip_suffix(".pem")?).ok()
    }

    /// As the config names it.
    pub(crate) fn file(&self) -> String {
        format!("{DIRECTORY}/{}.pem", self.0)
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl Controller {
    pub(crate) fn certificate_names(&self) -> Result<Vec<CertificateName>, Refusal> {
        let path = directory(&self.path).join(DIRECTORY);
        let entries = match fs::read_dir(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(|error| failed("read", &path, &error))?,
        };
        let name = |entry: fs::DirEntry| CertificateName::new(entry.file_name().to_str()?.strip_suffix(".pem")?).ok();
        let mut names: Vec<_> = entries.flatten().filter(|entry| entry.path().is_file()).filter_map(name).collect();
        names.sort();
        Ok(names)
    }

    /// As `tls::modulus` gives it.
    pub(crate) fn certificate_modulus(&self, name: &CertificateName) -> Option<(bool, Vec<u8>)> {
        let text = text::pem(&fs::read(self.certificate_path(name)).ok()?)?;
        tls::modulus(&Pem { origin: String::new(), text })
    }

    /// The services that use it have the new one from their next connection.
    pub(crate) fn add_certificate(&self, name: &CertificateName, text: &str, replace: bool) -> Result<(), Refusal> {
        let outcome = self.save_certificate(name, text, replace);
        logged(&format!("add certificate {}", name.0), outcome.map(|()| Reply::Done { warnings: Vec::new() })).map(drop)
    }

    pub(crate) fn remove_certificate(&self, name: &CertificateName) -> Result<(), Refusal> {
        let (mut loaded, path) = (self.loaded(), self.certificate_path(name));
        let user = uses(&mut loaded.config.policy, &path).next().map(|(service, _)| service);
        let outcome = match user {
            Some(service) => Err(Reason::Invalid
                .because(format!("Service {service} uses this certificate; give it another CertFile first"))),
            None => fs::remove_file(&path).map_err(|error| match error.kind() {
                ErrorKind::NotFound => Reason::NotFound.because("Unknown certificate; listcert lists them"),
                _ => failed("remove", &path, &error),
            }),
        };
        logged(&format!("remove certificate {}", name.0), outcome.map(|()| Reply::Done { warnings: Vec::new() }))
            .map(drop)
    }

    fn save_certificate(&self, name: &CertificateName, text: &str, replace: bool) -> Result<(), Refusal> {
        let upload = Pem { origin: format!("{}.pem", name.0), text: text.to_owned() };
        tls::load(&Certificate { chain: upload.clone(), key: upload }).map_err(|why| Reason::Invalid.because(why))?;
        let (mut loaded, path, names) = (self.loaded(), self.certificate_path(name), self.certificate_names()?);
        if names.contains(name) && !replace {
            return Err(Reason::Invalid.because("Certificate Identifier already exists; add replace=1 to replace it"));
        }
        if !names.contains(name) && names.len() >= MAX_CERTIFICATES {
            return Err(Reason::Invalid.because(format!("There are {MAX_CERTIFICATES} certificates; delete one first")));
        }
        let staged = Staged::write_private(&path, text.as_bytes()).map_err(|error| failed("save", &path, &error))?;
        let mut policy = loaded.config.policy.clone();
        let is_used = uses(&mut policy, &path).map(|(_, pem)| text.clone_into(&mut pem.text)).count() > 0;
        if is_used {
            self.apply(&policy, &loaded.blocks, loaded.sharing)?;
        }
        if let Err(error) = staged.commit() {
            self.apply(&loaded.config.policy, &loaded.blocks, loaded.sharing)?;
            return Err(failed("save", &path, &error));
        }
        loaded.config.policy = policy;
        Ok(())
    }

    fn certificate_path(&self, name: &CertificateName) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(name.file())
    }
}

/// Where the file stands as a chain or a key, with the service's name.
fn uses<'a>(policy: &'a mut Policy, path: &'a Path) -> impl Iterator<Item = (String, &'a mut Pem)> {
    let real = fs::canonicalize(path).ok();
    let all = policy.services.iter_mut().flat_map(|service| {
        let pems = service.certificates.iter_mut().flat_map(|each| [&mut each.chain, &mut each.key]);
        pems.map(|pem| (service.name.clone(), pem))
    });
    all.filter(move |(_, pem)| {
        Path::new(&pem.origin) == path || real.is_some() && fs::canonicalize(&pem.origin).ok() == real
    })
}

fn failed(verb: &str, path: &Path, error: &io::Error) -> Refusal {
    Reason::Failed
        .because(format!("cannot {verb} {}: {error}; let ratewall write there, with room on its disk", path.display()))
}
