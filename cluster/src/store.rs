//! The connection to Redis: one server, a master that Sentinels name, or a Redis Cluster.

use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::time::{Duration, Instant};

use ratewall_shared::config::{ClusterSettings, RedisUrl};
use ratewall_shared::policy::{Certificate, Pem};
use ratewall_shared::stats::CertificateStats;
use ratewall_shared::text::{self, TextError, TextFile};
use ratewall_shared::tls;
use redis::cluster::ClusterClient;
use redis::{
    Client, ClientTlsConfig, Connection, ConnectionAddr, ConnectionInfo, ConnectionLike, FromRedisValue,
    IntoConnectionInfo, RedisResult, Script, ScriptInvocation, TlsCertificates,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::Eviction;

/// In the name of every key in the store, so that releases that lay it out differently keep apart.
pub(crate) const FORMAT: u32 = 1;
/// A store that takes longer is as good as down.
const TIMEOUT: Duration = Duration::from_millis(500);
/// In a Redis Cluster the keys are spread over this many slots. It must be the same on every node.
const SHARDS: usize = 8;

/// An operator can change the eviction policy at any time.
const EVICTION_INTERVAL: Duration = Duration::from_secs(5);

const CLOCK: &str = "local time = redis.call('TIME') local now = time[1] + time[2] / 1e6";

/// Gives a script its `now`, on its first line so that line numbers in errors hold.
pub(crate) fn with_clock(source: &str) -> Script {
    Script::new(&format!("{CLOCK} {source}"))
}

pub(crate) fn random_id() -> String {
    format!("{:016x}", RandomState::new().hash_one(0))
}

/// How to reach the store. It holds secrets.
#[derive(Clone)]
pub struct Address {
    seeds: Vec<(RedisUrl, ConnectionInfo)>,
    master: Option<String>,
    user: Option<String>,
    password: Option<String>,
    tls: Option<TlsCertificates>,
    certificate: Option<CertificateStats>,
}

pub(crate) struct Store {
    connection: Box<dyn ConnectionLike + Send>,
    pub(crate) shards: usize,
    eviction_asked: Option<Instant>,
}

impl Store {
    pub(crate) fn eviction(&mut self) -> Result<Eviction, String> {
        self.eviction_asked = Some(Instant::now());
        Eviction::ask(&mut *self.connection).map_err(|error| error.to_string())
    }

    pub(crate) fn is_eviction_due(&self) -> bool {
        self.eviction_asked.is_none_or(|asked| asked.elapsed() >= EVICTION_INTERVAL)
    }

    pub(crate) fn run<T: FromRedisValue>(&mut self, script: &ScriptInvocation<'_>) -> Result<T, String> {
        script.invoke(&mut *self.connection).map_err(|error| match error.is_timeout() {
            true => format!("no answer within {TIMEOUT:?}"),
            false => error.to_string(),
        })
    }
}

impl Address {
    /// Reads the files that `settings` name, and connects to nothing.
    pub fn new(settings: &ClusterSettings) -> Result<Self, String> {
        // The path is left out, in case it is the secret itself.
        let unreadable = |key, error: &dyn std::fmt::Display| {
            format!("cluster.{key}: cannot read the file: {error}; name one that ratewall can read")
        };
        let as_pem = |bytes: Vec<u8>| text::pem(&bytes).unwrap_or_default().into_bytes();
        let read = |key, path: &Path| fs::read(path).map(as_pem).map_err(|error| unreadable(key, &error));
        // The crate takes a file with none for an empty list, with which no connection could ever be made.
        let certificates = |key, path: &Path| {
            let pem = Some(read(key, path)?).filter(|pem| CertificateDer::from_pem_slice(pem).is_ok());
            pem.ok_or_else(|| format!("cluster.{key}: the file holds no certificate; give one in PEM form"))
        };
        // The URL is not quoted, since nobody can tell the password in a malformed one.
        let seed = |(url, number): (&RedisUrl, usize)| match url.0.as_str().into_connection_info() {
            Ok(info) => Ok((url.clone(), info)),
            Err(_) => Err(format!(
                "cluster.redis: URL {number} is malformed; write redis://HOST:PORT, and %-escape a password"
            )),
        };
        let password = settings.password_file.as_deref().map(|path| {
            let file = TextFile::read(path).map_err(|error| match error {
                TextError::Unreadable(cause) => unreadable("password_file", &cause),
                other => format!("cluster.password_file: {other}"),
            })?;
            let password = file.text.lines().next().map(str::trim).filter(|line| !line.is_empty()).map(str::to_owned);
            password.ok_or_else(|| {
                "cluster.password_file: the file is empty; put the password on its first line".to_owned()
            })
        });
        let mut stats = None;
        let client_tls = settings.identity.as_ref().map(|(certificate, key)| {
            let client_cert = certificates("certificate", certificate)?;
            let pem = |path: &Path, bytes: &[u8]| Pem {
                origin: text::printable(&path.to_string_lossy()),
                text: String::from_utf8_lossy(bytes).into_owned(),
            };
            let identity = Certificate { chain: pem(certificate, &client_cert), key: pem(key, &read("key", key)?) };
            let client_key = tls::plain_key(&identity).map_err(|why| format!("cluster.key: {why}"))?.into_bytes();
            stats = CertificateStats::of(&identity.chain, "cluster", None);
            Ok::<_, String>(ClientTlsConfig { client_cert, client_key })
        });
        let root_cert = settings.ca_file.as_deref().map(|path| certificates("ca_file", path)).transpose()?;
        let tls = TlsCertificates { client_tls: client_tls.transpose()?, root_cert };
        let address = Self {
            seeds: settings.redis.iter().zip(1..).map(seed).collect::<Result<_, _>>()?,
            master: settings.master.clone(),
            user: settings.user.clone(),
            password: password.transpose()?,
            tls: Some(tls).filter(|tls| tls.client_tls.is_some() || tls.root_cert.is_some()),
            certificate: stats,
        };
        let unusable = |error| format!("cluster: {error}; give ca_file, certificate and key in PEM form");
        address.seeds.iter().try_for_each(|(_, info)| address.client(info.clone()).map(drop)).map_err(unusable)?;
        Ok(address)
    }

    /// The one that we show to the store.
    #[doc(hidden)]
    pub fn certificate(&self) -> Option<CertificateStats> {
        self.certificate.clone()
    }

    /// Connects for this one question.
    #[doc(hidden)]
    pub fn eviction(&self) -> Result<Eviction, String> {
        self.connect()?.eviction()
    }

    pub(crate) fn connect(&self) -> Result<Store, String> {
        let mut faults = Vec::new();
        for (url, seed) in &self.seeds {
            match self.connect_through(seed.clone()) {
                Ok(store) => return Ok(store),
                Err(fault) => faults.push(format!("{url}: {fault}")),
            }
        }
        Err(faults.join("; "))
    }

    fn connect_through(&self, seed: ConnectionInfo) -> Result<Store, Box<dyn std::error::Error>> {
        let info = self.with_credentials(match &self.master {
            Some(name) => self.ask_sentinel(seed, name)?,
            None => seed,
        });
        let mut connection = self.open(info.clone())?;
        // An access list may deny INFO. If it is a Redis Cluster after all, the scripts' errors will say so.
        let about: String = redis::cmd("INFO").query(&mut connection).unwrap_or_default();
        if !about.contains("cluster_enabled:1") {
            redis::cmd("PING").exec(&mut connection)?;
            // The next Sentinel may know better.
            if about.contains("role:slave") {
                return Err("it leads to a replica; name the master, or Sentinels and cluster.master".into());
            }
            return Ok(Store { connection: Box::new(connection), shards: 1, eviction_asked: None });
        }
        let builder = ClusterClient::builder([info]).retries(2).max_retry_wait(50).min_retry_wait(10);
        let builder = self.tls.iter().fold(builder, |builder, tls| builder.certs(tls.clone()));
        let connection = builder.connection_timeout(TIMEOUT).response_timeout(TIMEOUT).build()?.get_connection()?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.set_write_timeout(Some(TIMEOUT))?;
        Ok(Store { connection: Box::new(connection), shards: SHARDS, eviction_asked: None })
    }

    /// The crate's own Sentinel client has no timeouts.
    fn ask_sentinel(&self, sentinel: ConnectionInfo, name: &str) -> Result<ConnectionInfo, Box<dyn std::error::Error>> {
        // A database in the URL is the master's, since a Sentinel has none.
        let mut connection =
            self.open(sentinel.clone().set_redis_settings(sentinel.redis_settings().clone().set_db(0)))?;
        let master: Option<(String, u16)> =
            redis::cmd("SENTINEL").arg("get-master-addr-by-name").arg(name).query(&mut connection)?;
        let (host, port) = master.ok_or("this Sentinel knows no such master; correct cluster.master")?;
        let address = match sentinel.addr().clone() {
            ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
                ConnectionAddr::TcpTls { host, port, insecure, tls_params }
            }
            _ => ConnectionAddr::Tcp(host, port),
        };
        Ok(sentinel.set_addr(address))
    }

    fn with_credentials(&self, info: ConnectionInfo) -> ConnectionInfo {
        let settings =
            self.user.iter().fold(info.redis_settings().clone(), |settings, user| settings.set_username(user));
        info.set_redis_settings(
            self.password.iter().fold(settings, |settings, password| settings.set_password(password)),
        )
    }

    fn client(&self, info: ConnectionInfo) -> RedisResult<Client> {
        let info = info.set_tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true));
        match self.tls.clone() {
            Some(tls) => Client::build_with_tls(info, tls),
            None => Client::open(info),
        }
    }

    fn open(&self, info: ConnectionInfo) -> RedisResult<Connection> {
        let connection = self.client(info)?.get_connection_with_timeout(TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.set_write_timeout(Some(TIMEOUT))?;
        Ok(connection)
    }
}
