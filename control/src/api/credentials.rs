//! The password and API keys, kept only as digests and compared in constant time.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use ratewall_shared::config::ApiSettings;
use ring::digest::{SHA256, digest};
use subtle::{Choice, ConstantTimeEq};

const MAX_FILE: usize = 1 << 20;

/// Who a request says that it is from. Not `Debug`, so that it cannot reach a log.
pub(super) enum ClaimedIdentity {
    Password { user: String, password: String },
    Key(String),
}

impl ClaimedIdentity {
    pub(super) fn basic(headers: &HeaderMap) -> Option<Self> {
        let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let text = decode(&BASE64_STANDARD.decode(encoded.trim()).ok()?);
        let (user, password) = text.split_once(':').filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
        Some(Self::Password { user: user.to_owned(), password: password.to_owned() })
    }
}

/// UTF-8, or else ISO-8859-1, which older clients send.
pub(super) fn decode(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| bytes.iter().copied().map(char::from).collect(), str::to_owned)
}

/// Of one length, so that a comparison does not show the secret's.
struct SecretDigest(ring::digest::Digest);

impl SecretDigest {
    fn of(text: &str) -> Self {
        Self(digest(&SHA256, text.as_bytes()))
    }

    fn is_among(&self, known: &[Self]) -> Choice {
        known.iter().fold(Choice::from(0), |found, other| found | self.0.as_ref().ct_eq(other.0.as_ref()))
    }
}

pub(super) struct Credentials {
    user: [SecretDigest; 1],
    passwords: Vec<SecretDigest>,
    keys: Vec<SecretDigest>,
}

impl Credentials {
    pub(super) fn read(settings: &ApiSettings) -> Result<Self, String> {
        let read = |key, path: Option<&Path>| path.map_or(Ok(Vec::new()), |path| secrets(key, path));
        let passwords = read("password_file", settings.password_file.as_deref())?;
        if passwords.len() > 1 {
            return Err("api.password_file: the file has several lines; keep only the password".to_owned());
        }
        let keys = read("api_key_file", settings.api_key_file.as_deref())?;
        Ok(Self { user: [SecretDigest::of(&settings.user)], passwords, keys })
    }

    pub(super) fn accept(&self, identity: &ClaimedIdentity) -> bool {
        bool::from(match identity {
            ClaimedIdentity::Key(key) => SecretDigest::of(key).is_among(&self.keys),
            ClaimedIdentity::Password { user, password } => {
                SecretDigest::of(user).is_among(&self.user) & SecretDigest::of(password).is_among(&self.passwords)
            }
        })
    }
}

/// One for each line that is not blank.
fn secrets(key: &str, path: &Path) -> Result<Vec<SecretDigest>, String> {
    let text = decode(&read_file(key, path, true)?);
    let lines = text.trim_start_matches('\u{FEFF}').lines().map(str::trim).filter(|line| !line.is_empty());
    let secrets: Vec<_> = lines.map(SecretDigest::of).collect();
    if secrets.is_empty() {
        return Err(format!("api.{key}: {} is empty; write a secret into it, or remove api.{key}", path.display()));
    }
    if text.contains('\0') {
        return Err(format!("api.{key}: {} is not plain text; save it as UTF-8", path.display()));
    }
    Ok(secrets)
}

/// The file that `api.KEY` names.
pub(super) fn read_file(key: &str, path: &Path, is_secret: bool) -> Result<Vec<u8>, String> {
    // The path is left out, in case it is the secret itself, written where its file's name belongs.
    let unreadable = |error| format!("api.{key}: cannot read the file: {error}; name a file that ratewall can read");
    let (file, mut bytes) = (File::open(path).map_err(unreadable)?, Vec::new());
    (&file).take(MAX_FILE as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() > MAX_FILE {
        return Err(format!("api.{key}: {} is over 1 MiB; name the right file", path.display()));
    }
    if is_secret && file.metadata().is_ok_and(|metadata| metadata.mode() & 0o004 != 0) {
        tracing::warn!("api.{key}: every user of this machine can read {}; chmod 600 it", path.display());
    }
    Ok(bytes)
}
