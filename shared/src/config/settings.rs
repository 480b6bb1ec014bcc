//! The `[dataplane]`, `[control]`, `[metrics]` and `[options]` tables.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use super::node::{Fault, Node, Section};
use super::{DEFAULT_SOCKET, MAX_SOCKET_PATH};
use crate::dataplane::{BondMode, Fec, Hugepages, Idle, LinkSettings, PortGroup, Settings};
use crate::policy::{BandwidthMode, CleartextHttp2, ErrorResponse, Options, Overflow, ScriptFailure, SynCookies};

const DAY: u64 = 86_400;
const DEFAULT_METRICS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9464);

pub(super) fn dataplane(table: &Section<'_>) -> Result<Settings, Fault> {
    let default = Settings::default();
    let mut named = Vec::new();
    let mut side = |key| Ok(table.read(key, |node| ports(node, key, &mut named))?.unwrap_or_default());
    let [(outside, outside_group), (inside, inside_group)] = [side("outside")?, side("inside")?];
    let size = |key| table.read(key, |node| node.number(1..=Settings::MAX_TABLE));
    let hugepages = [("auto", Hugepages::Auto), ("on", Hugepages::On), ("off", Hugepages::Off)];
    let idle = [("sleep", Idle::Sleep), ("poll", Idle::Poll)];
    let eal_args = |list: &Node<'_>| list.each(|node| argument(node, "one argument for DPDK, in quotes"));
    let cores = |key| table.read(key, |list| list.each(|node| node.number(0..=65_535)));
    let settings = Settings {
        outside,
        inside,
        groups: [outside_group, inside_group],
        cores: cores("cores")?.unwrap_or_default(),
        proxy_cores: cores("proxy_cores")?.unwrap_or_default(),
        max_flows: size("max_flows")?.unwrap_or(default.max_flows),
        max_keys: size("max_keys")?.unwrap_or(default.max_keys),
        hugepages: table.read("hugepages", |node| node.choice(&hugepages))?.unwrap_or(default.hugepages),
        idle: table.read("idle", |node| node.choice(&idle))?.unwrap_or(default.idle),
        mbufs: size("mbufs")?,
        mtu: table.read("mtu", |node| node.number(576..=Settings::MAX_MTU))?,
        eal_args: table.read("eal_args", eal_args)?.unwrap_or_default(),
        pass_link_loss: table.read("pass_link_loss", Node::flag)?.unwrap_or(default.pass_link_loss),
        links: [
            link(table, ["outside_speed", "outside_autoneg", "outside_fec"])?,
            link(table, ["inside_speed", "inside_autoneg", "inside_fec"])?,
        ],
        mode: super::local_addrs::mode(table)?,
    };
    if settings.cores.len() > Settings::MAX_WORKERS {
        return Err(table.fault_at("cores", format!("too many workers; list at most {}", Settings::MAX_WORKERS)));
    }
    if let Some(problem) = settings.proxy_cores_problem() {
        return Err(table.fault_at("proxy_cores", problem));
    }
    if let Some((key, problem)) = settings.ports_problem() {
        return Err(table.fault_at(key, problem));
    }
    Ok(settings)
}

/// A side's first port, and the rest. `named` has the ports so far, each with its side.
fn ports<'a>(
    node: &Node<'_>,
    side: &'a str,
    named: &mut Vec<(String, &'a str)>,
) -> Result<(Option<String>, PortGroup), Fault> {
    let (list, bond) = if node.pairs().is_some() {
        let table = node.section(super::schema::BOND)?;
        let modes = [BondMode::Lacp, BondMode::ActiveBackup].map(|mode| (mode.name(), mode));
        let members = table.require("bond", "[\"eth1\", \"eth2\"]")?;
        (members, Some(table.require("mode", "\"lacp\" or \"active-backup\"")?.choice(&modes)?))
    } else {
        (node.clone(), None)
    };
    let mut others = list.one_or_more(|node| {
        let port = argument(node, "a PCI address, an interface's name or a DPDK vdev")?;
        match named.iter().take(2 * Settings::MAX_PORTS).find(|(other, _)| *other == port) {
            Some((_, first)) if *first == side => return Err(node.fault("this port is listed twice; name each once")),
            Some(_) => return Err(node.fault("this is the outside port too; name the port that faces the servers")),
            None => named.push((port.clone(), side)),
        }
        Ok(port)
    })?;
    Ok((Some(others.remove(0)), PortGroup { others, bond }))
}

fn link(table: &Section<'_>, [speed, autoneg, fec]: [&'static str; 3]) -> Result<LinkSettings, Fault> {
    let speeds = [
        ("auto", None),
        ("10M", Some(10)),
        ("100M", Some(100)),
        ("1G", Some(1_000)),
        ("2.5G", Some(2_500)),
        ("5G", Some(5_000)),
        ("10G", Some(10_000)),
        ("20G", Some(20_000)),
        ("25G", Some(25_000)),
        ("40G", Some(40_000)),
        ("50G", Some(50_000)),
        ("100G", Some(100_000)),
        ("200G", Some(200_000)),
    ];
    let modes = [("auto", Fec::Auto), ("off", Fec::Off), ("baser", Fec::BaseR), ("rs", Fec::Rs)];
    let link = LinkSettings {
        speed_mbps: table.read(speed, |node| node.choice(&speeds))?.flatten(),
        is_forced: table.read(autoneg, Node::flag)? == Some(false),
        fec: table.read(fec, |node| node.choice(&modes))?,
    };
    if link.is_forced && link.speed_mbps.is_none() {
        let problem = format!("a link that does not negotiate needs a speed; add one, such as {speed} = \"10G\"");
        return Err(table.fault_at(autoneg, problem));
    }
    Ok(link)
}

/// Text that is handed on to the system.
fn argument(node: &Node<'_>, what: &str) -> Result<String, Fault> {
    let text = node.as_text().map(str::trim).filter(|text| !text.is_empty() && !text.contains(char::is_control));
    text.map(str::to_owned).ok_or_else(|| node.expected(what))
}

pub(super) fn socket(table: &Section<'_>, config: &Path) -> Result<PathBuf, Fault> {
    let socket = table.read("socket", |node| argument(node, "a path in quotes"))?;
    let path = config.parent().unwrap_or(Path::new("")).join(socket.as_deref().unwrap_or(DEFAULT_SOCKET));
    if path.as_os_str().len() > MAX_SOCKET_PATH {
        let message = format!(
            "{} is over the {MAX_SOCKET_PATH} bytes that a socket's path can have; choose a shorter one",
            path.display()
        );
        return Err(table.fault_at("socket", message));
    }
    Ok(path)
}

/// Where blocks and budgets are kept over a restart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StateFile {
    Auto,
    Off,
    At(PathBuf),
}

pub(super) fn state_file(table: &Section<'_>, config: &Path) -> Result<StateFile, Fault> {
    let written = table.read("state_file", |node| argument(node, "a path in quotes, \"auto\" or \"off\""))?;
    match written.as_deref() {
        None | Some("auto") => Ok(StateFile::Auto),
        Some("off") => Ok(StateFile::Off),
        Some(path) => {
            let path = config.parent().unwrap_or(Path::new("")).join(path);
            if path == config || path.canonicalize().is_ok_and(|path| config.canonicalize().ok() == Some(path)) {
                return Err(table.fault_at("state_file", "this is the config file; name a file of its own"));
            }
            Ok(StateFile::At(path))
        }
    }
}

pub(super) fn metrics(root: &Section<'_>) -> Result<Option<SocketAddr>, Fault> {
    if !root.has("metrics") {
        return Ok(None);
    }
    let Some(listen) = root.section("metrics", super::schema::METRICS)?.get("listen") else {
        return Ok(Some(DEFAULT_METRICS));
    };
    let address = listen.as_text().and_then(|text| text.trim().parse::<SocketAddr>().ok());
    let what = "an address and a port, such as \"127.0.0.1:9464\" or \"[::]:9464\"";
    address.filter(|address| address.port() != 0).map(Some).ok_or_else(|| listen.expected(what))
}

pub(super) fn options(table: &Section<'_>) -> Result<Options, Fault> {
    let default = Options::default();
    let flag = |key| table.read(key, Node::flag);
    let time = |key, seconds| table.read(key, |node| node.duration(seconds));
    let ports = |list: &Node<'_>| list.each(|node| node.number(1..=u16::MAX));
    let responses =
        [("close", ErrorResponse::Close), ("429", ErrorResponse::TooManyRequests), ("503", ErrorResponse::Unavailable)];
    let modes = [("shape", BandwidthMode::Shape), ("police", BandwidthMode::Police)];
    let cookies = [("auto", SynCookies::Auto), ("always", SynCookies::Always), ("off", SynCookies::Off)];
    let deadline =
        |node: &Node<'_>| if node.as_text() == Some("off") { Ok(Default::default()) } else { node.duration(1..=DAY) };
    let overflows = [("pass", Overflow::Pass), ("drop", Overflow::Drop)];
    let failures = [("pass", ScriptFailure::Pass), ("refuse", ScriptFailure::Refuse)];
    let http2 = [("pass", CleartextHttp2::Pass), ("refuse", CleartextHttp2::Refuse)];
    Ok(Options {
        http_ports: table.read("http_ports", ports)?.unwrap_or(default.http_ports),
        cleartext_http2: table.read("cleartext_http2", |node| node.choice(&http2))?.unwrap_or(default.cleartext_http2),
        error_response: table.read("error_response", |node| node.choice(&responses))?.unwrap_or(default.error_response),
        bandwidth: table.read("bandwidth", |node| node.choice(&modes))?.unwrap_or(default.bandwidth),
        dry_run: flag("dry_run")?.unwrap_or(default.dry_run),
        overflow: table.read("overflow", |node| node.choice(&overflows))?.unwrap_or(default.overflow),
        script_failure: table.read("script_failure", |node| node.choice(&failures))?.unwrap_or(default.script_failure),
        key_idle_timeout: time("key_idle_timeout", 1..=30 * DAY)?.unwrap_or(default.key_idle_timeout),
        tcp_idle_timeout: time("tcp_idle_timeout", 1..=30 * DAY)?.unwrap_or(default.tcp_idle_timeout),
        udp_idle_timeout: time("udp_idle_timeout", 1..=30 * DAY)?.unwrap_or(default.udp_idle_timeout),
        half_open_timeout: time("half_open_timeout", 1..=3_600)?.unwrap_or(default.half_open_timeout),
        syn_cookies: table.read("syn_cookies", |node| node.choice(&cookies))?.unwrap_or(default.syn_cookies),
        request_head_timeout: table.read("request_head_timeout", deadline)?,
        request_body_timeout: table.read("request_body_timeout", deadline)?,
        request_body_min_bytes: table
            .read("request_body_min_bytes", |node| node.number(1..=1 << 30))?
            .unwrap_or(default.request_body_min_bytes),
        max_proxied_connections: table
            .read("max_proxied_connections", |node| node.number(1..=10_000_000))?
            .unwrap_or(default.max_proxied_connections),
        proxy_idle_timeout: time("proxy_idle_timeout", 1..=DAY)?.unwrap_or(default.proxy_idle_timeout),
        proxy_drain_timeout: time("proxy_drain_timeout", 0..=3_600)?.unwrap_or(default.proxy_drain_timeout),
        server_timeout: time("server_timeout", 1..=DAY)?.unwrap_or(default.server_timeout),
        fail_on_rate_limit: flag("fail_on_rate_limit")?.unwrap_or(default.fail_on_rate_limit),
        one_way_paths: flag("one_way_paths")?.unwrap_or(default.one_way_paths),
        top_clients: flag("top_clients")?.unwrap_or(default.top_clients),
        log_statistics: flag("log_statistics")?.unwrap_or(default.log_statistics),
        log_interval: time("log_interval", 1..=DAY)?.unwrap_or(default.log_interval),
        client_repeat_delay: time("client_repeat_delay", 10..=DAY)?.unwrap_or(default.client_repeat_delay),
    })
}
