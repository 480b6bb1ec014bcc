//! The `[api]` table, and the keys that the Kemp API keeps on services and servers.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use super::node::{Fault, Node, Section};
use super::schema;

const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8443);

/// Kemp's types of service.
#[doc(hidden)]
pub const VS_TYPES: [&str; 6] = ["gen", "http", "http2", "tls", "ts", "log"];

/// Holds no secret, only where they are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ApiSettings {
    pub listen: SocketAddr,
    pub user: String,
    /// At least one of the two files is given.
    pub password_file: Option<PathBuf>,
    pub api_key_file: Option<PathBuf>,
    pub certificate: ApiCertificate,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ApiCertificate {
    Given { certificate: PathBuf, key: PathBuf },
    SelfSigned { kept_at: PathBuf },
}

/// `metrics` is where those listen.
pub(super) fn read(
    root: &Section<'_>,
    config: &Path,
    metrics: Option<SocketAddr>,
) -> Result<Option<ApiSettings>, Fault> {
    if !root.has("api") {
        return Ok(None);
    }
    let table = root.section("api", schema::API)?;
    let directory = config.parent().unwrap_or(Path::new(""));
    let file = |key| table.read(key, |node| file(node, config));
    let certificate = match (file("certificate")?, file("key")?) {
        (Some(certificate), Some(key)) => ApiCertificate::Given { certificate, key },
        (None, None) => ApiCertificate::SelfSigned { kept_at: directory.join("api-self-signed.pem") },
        _ => {
            return Err(table.fault("`certificate` and `key` go together; give both, or neither for a self-signed one"));
        }
    };
    let settings = ApiSettings {
        listen: table.read("listen", listen)?.unwrap_or(DEFAULT_LISTEN),
        user: table.read("user", user)?.unwrap_or("bal").to_owned(),
        password_file: file("password_file")?,
        api_key_file: file("api_key_file")?,
        certificate,
    };
    if settings.password_file.is_none() && settings.api_key_file.is_none() {
        return Err(table.fault("there is no credential; add password_file or api_key_file, naming a file with one"));
    }
    if let Some(metrics) = metrics.filter(|&metrics| clash(metrics, settings.listen)) {
        let message =
            format!("{} is taken by metrics.listen ({metrics}); give one of them another port", settings.listen);
        return Err(table.fault_at("listen", message));
    }
    Ok(Some(settings))
}

/// `0.0.0.0` takes a port on every IPv4 address, and `[::]` on those of both versions.
fn clash(one: SocketAddr, other: SocketAddr) -> bool {
    let covers = |wide: IpAddr, ip: IpAddr| wide == ip || wide.is_unspecified() && (wide.is_ipv6() || ip.is_ipv4());
    let [a, b] = [one, other].map(|address| address.ip().to_canonical());
    one.port() == other.port() && (covers(a, b) || covers(b, a))
}

/// A file that may hold a secret.
pub(super) fn file(node: &Node<'_>, config: &Path) -> Result<PathBuf, Fault> {
    let name = node.as_text().filter(|name| !name.trim().is_empty() && !name.contains(char::is_control));
    // Not quoted back, in case it is the secret itself.
    let name = name.ok_or_else(|| node.fault("this is no path; write one, in quotes"))?;
    Ok(config.parent().unwrap_or(Path::new("")).join(name))
}

fn listen(node: &Node<'_>) -> Result<SocketAddr, Fault> {
    let address = node.as_text().and_then(|text| text.trim().parse().ok());
    address.ok_or_else(|| node.expected("an IP address and a port, such as \"127.0.0.1:8443\" or \"[::1]:8443\""))
}

fn user<'a>(node: &Node<'a>) -> Result<&'a str, Fault> {
    let name = node.as_text().filter(|name| !name.is_empty() && !name.contains(|c: char| c == ':' || c.is_control()));
    name.ok_or_else(|| node.fault("this is no user name; write one in quotes, with no colon"))
}

/// `tables` are those of all services, sub-services and servers.
pub(super) fn check_labels<'a>(tables: impl Iterator<Item = &'a Section<'a>>) -> Result<(), Fault> {
    let mut taken = HashSet::new();
    for table in tables {
        for key in ["vs_index", "rs_index"] {
            if let Some(index) = table.read(key, |node| node.number(1..=u32::MAX))?
                && !taken.insert((key, index))
            {
                return Err(table.fault_at(key, format!("{index} is taken; remove this, and the API gives a new one")));
            }
        }
        table.read("vs_type", |node| node.choice(&VS_TYPES.map(|word| (word, ()))))?;
        if let Some(node) = table.get("nickname")
            && node.as_text().is_none_or(|text| text.len() > 255 || text.contains(char::is_control))
        {
            return Err(node.expected("text of at most 255 bytes with no control characters"));
        }
    }
    Ok(())
}
