//! The networks that an operator has blocked, and until when.

use std::collections::{BTreeMap, BTreeSet};
use std::iter;
use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, SystemTime};

use ipnet::IpNet;
use ratewall_shared::config::{Config, parse_network};
use ratewall_shared::explain::Explanation;
use ratewall_shared::message::{Block, Reason, Refusal};
use ratewall_shared::policy::{Action, ClientPolicy, EmbeddedIpv4, Policy, Rate};

pub(crate) const MAX_BLOCKS: usize = 250_000;
/// A shorter prefix is more than one provider's customers, and likely a slip.
const WIDEST_IPV4: u8 = 16;
const WIDEST_IPV6: u8 = 32;
/// Two nodes' ideas of one block's end differ by less than this.
const SAME_END: Duration = Duration::from_secs(1);
const MAX_WARNINGS: usize = 20;
/// What the dataplane calls a block, among the limits.
const LIMIT_NAME: &str = "client.block";

/// Ends are by the wall clock, so that they mean the same to another process.
#[derive(Default)]
pub(crate) struct Blocks {
    ends: BTreeMap<IpNet, SystemTime>,
    first_end: Option<SystemTime>,
}

/// What a command would do, for the controller to put in force.
pub(crate) struct Change {
    pub(crate) after: Blocks,
    pub(crate) concerned: Vec<Block>,
    pub(crate) warnings: Vec<String>,
}

/// Read as a rule's `block_for`, so that the two have the same spellings and range.
pub(crate) fn duration(text: &str) -> Result<Duration, Refusal> {
    let rule = format!("[[rule]]\nrate = '1/s'\nkey = '$ip'\nblock_for = {}", toml_edit::Value::from(text));
    let config = Config::parse(&rule, Path::new("")).ok();
    config.and_then(|config| config.policy.rules.first()?.limit.block_for).ok_or_else(|| {
        Reason::Invalid.because(format!("cannot block for `{text}`; give a time from 1s to 400day, such as 10min"))
    })
}

impl Blocks {
    fn new(ends: BTreeMap<IpNet, SystemTime>) -> Self {
        Self { first_end: ends.values().min().copied(), ends }
    }

    /// The reverse of `time_left` at `then`. A clock that was set back lengthens no block.
    pub(crate) fn resume(time_left: &[(IpNet, Duration)], then: SystemTime, now: SystemTime) -> Self {
        let ends =
            time_left.iter().map(|(network, left)| (network.trunc(), then.min(now) + *left.min(&Rate::MAX_REFILL)));
        Self::new(ends.filter(|(_, end)| *end > now).take(MAX_BLOCKS).collect())
    }

    pub(crate) fn time_left(&self, now: SystemTime) -> Vec<(IpNet, Duration)> {
        self.ends.iter().filter_map(|(network, end)| Some((*network, end.duration_since(now).ok()?))).collect()
    }

    pub(crate) fn networks(&self) -> Vec<IpNet> {
        self.ends.keys().copied().collect()
    }

    pub(crate) fn list(&self, policy: &Policy, now: SystemTime) -> Vec<Block> {
        self.ends.iter().map(|(network, end)| describe(network, *end, policy, now)).collect()
    }

    pub(crate) fn with(
        &self,
        written: &[String],
        duration: Duration,
        confirmed: bool,
        policy: &Policy,
        now: SystemTime,
    ) -> Result<Change, Refusal> {
        let (networks, mut warnings) = read_all(written, policy)?;
        let [proxies, exempt] = [&policy.client.trusted_proxies, &policy.client.exempt].map(IpNet::aggregate);
        let mut ends = self.ends.clone();
        for network in &networks {
            if ends.insert(*network, now + duration).is_none() && !confirmed {
                check_harmless(network, &proxies)?;
            }
            warnings.extend(overlap(&exempt, network).map(|exempt| {
                format!("{} overlaps {} of client.exempt, and the block wins", name(network), name(exempt))
            }));
        }
        if ends.len() > MAX_BLOCKS {
            return Err(Reason::Invalid.because(format!(
                "that would be {} blocks, and the most is {MAX_BLOCKS}; unblock some, or block whole networks",
                ends.len()
            )));
        }
        if policy.options.dry_run {
            warnings.insert(0, "options.dry_run is on, so blocks are only reported and their traffic passes".into());
        }
        let concerned = networks.iter().map(|network| describe(network, now + duration, policy, now)).collect();
        Ok(Change { after: Self::new(ends), concerned, warnings: shortened(warnings) })
    }

    pub(crate) fn without(&self, written: &[String], policy: &Policy, now: SystemTime) -> Result<Change, Refusal> {
        let (networks, mut warnings) = read_all(written, policy)?;
        let (mut ends, mut concerned) = (self.ends.clone(), Vec::new());
        for network in &networks {
            let end = ends.remove(network).ok_or_else(|| self.not_blocked(network))?;
            concerned.push(describe(network, end, policy, now));
        }
        let after = Self::new(ends);
        warnings.extend(networks.iter().filter_map(|network| {
            let (wider, _) = after.covering(*network).next()?;
            Some(format!("{} is still blocked as part of {wider}", name(network)))
        }));
        Ok(Change { after, concerned, warnings: shortened(warnings) })
    }

    /// With another node's blocks, and without those that it has lifted, which have no time left. `None` if that is no change.
    pub(crate) fn merged(&self, heard: impl Iterator<Item = (IpNet, Duration)>, now: SystemTime) -> Option<Self> {
        let (mut ends, mut is_changed) = (self.ends.clone(), false);
        for (network, left) in heard.map(|(network, left)| (network.trunc(), left.min(Rate::MAX_REFILL))) {
            let known = ends.get(&network).map(|end| end.duration_since(now).unwrap_or_default());
            if left.is_zero() {
                is_changed |= ends.remove(&network).is_some();
            } else if known.map_or(ends.len() < MAX_BLOCKS, |known| known.abs_diff(left) > SAME_END) {
                ends.insert(network, now + left);
                is_changed = true;
            }
        }
        is_changed.then(|| Self::new(ends))
    }

    pub(crate) fn end_of(&self, network: &IpNet) -> Option<SystemTime> {
        self.ends.get(network).copied()
    }

    /// The networks whose blocks differ.
    pub(crate) fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = IpNet> + 'a {
        self.ends
            .keys()
            .chain(other.ends.keys())
            .filter(|network| self.end_of(network) != other.end_of(network))
            .copied()
    }

    /// The blocks that go on and those that have ended, if any has.
    pub(crate) fn without_expired(&self, now: SystemTime) -> Option<(Self, Vec<IpNet>)> {
        self.first_end.filter(|first| *first <= now)?;
        let (ended, rest): (BTreeMap<_, _>, _) = self.ends.iter().partition(|(_, end)| **end <= now);
        Some((Self::new(rest), ended.into_keys().collect()))
    }

    /// The dataplane knows who is blocked, but not until when.
    pub(crate) fn complete(&self, explanation: &mut Explanation, peer: IpAddr, policy: &Policy, now: SystemTime) {
        let peer = || iter::once(peer.into()).chain(ipv4_host(peer, &policy.client));
        let clients = peer().chain(parse_network(&explanation.client));
        let last = clients.flat_map(|client| self.covering(client)).max_by_key(|(_, end)| *end);
        let status = explanation.limits.iter_mut().find(|limit| limit.name == LIMIT_NAME && limit.exceeded);
        if let Some((status, (network, end))) = status.zip(last) {
            (status.key, status.wait_seconds) = (Some(name(&network)), seconds_until(end, now));
            // Only a client behind a proxy gets an answer.
            if status.action != "report" && peer().any(|peer| self.covering(peer).next().is_some()) {
                Action::Drop.word().clone_into(&mut status.action);
            }
        }
    }

    /// The blocks that hold all of `network`, narrowest first.
    fn covering(&self, network: IpNet) -> impl Iterator<Item = (IpNet, SystemTime)> {
        iter::successors(Some(network), IpNet::supernet).filter_map(|wider| Some((wider, *self.ends.get(&wider)?)))
    }

    fn not_blocked(&self, network: &IpNet) -> Refusal {
        let shown = name(network);
        Reason::NotFound.because(match self.covering(*network).next() {
            Some((wider, _)) => format!("{shown} has no block of its own, but is part of {wider}; unblock that"),
            None => format!("{shown} has no block; `ratewall limited` lists the blocks, and who is over a limit"),
        })
    }
}

fn read_all(written: &[String], policy: &Policy) -> Result<(BTreeSet<IpNet>, Vec<String>), Refusal> {
    if written.is_empty() {
        return Err(Reason::Invalid.because("no address was given; name one, or a network"));
    }
    let (mut networks, mut warnings) = (BTreeSet::new(), Vec::new());
    for text in written {
        let network = read(text, &policy.client).ok_or_else(|| {
            Reason::Invalid.because(format!("`{text}` is not an address or network; write 192.0.2.7 or 192.0.2.0/24"))
        })?;
        if text.contains('/') && network != network.trunc() {
            warnings.push(format!("{network} means all of {}", network.trunc()));
        }
        networks.insert(network.trunc());
    }
    Ok((networks, warnings))
}

fn read(text: &str, client: &ClientPolicy) -> Option<IpNet> {
    let network = parse_network(text)?;
    match (network, network.addr().to_canonical()) {
        (IpNet::V6(written), _) if !text.contains('/') => {
            let address = written.addr();
            let prefix = if EmbeddedIpv4::is_local_use(address) { 128 } else { client.ipv6_prefix };
            ipv4_host(address.into(), client).or_else(|| IpNet::new(address.into(), prefix).ok())
        }
        // As a dual-stack server logs its IPv4 clients.
        (IpNet::V6(mapped), address @ IpAddr::V4(_)) => IpNet::new(address, mapped.prefix_len().checked_sub(96)?).ok(),
        _ => Some(network),
    }
}

/// The IPv4 client that an IPv6 address stands for.
fn ipv4_host(address: IpAddr, client: &ClientPolicy) -> Option<IpNet> {
    let IpAddr::V6(address) = address else { return None };
    EmbeddedIpv4::of(address, &client.nat64_prefixes).map(|embedded| IpAddr::from(embedded.address).into())
}

fn check_harmless(network: &IpNet, proxies: &[IpNet]) -> Result<(), Refusal> {
    let widest = if network.addr().is_ipv4() { WIDEST_IPV4 } else { WIDEST_IPV6 };
    let harm = match overlap(proxies, network) {
        Some(proxy) => format!("overlaps the trusted proxy {}, so every client behind that is cut off", name(proxy)),
        None if network.prefix_len() < widest => format!("is wider than a /{widest}"),
        None => return Ok(()),
    };
    Err(Reason::NeedsConfirmation.because(format!("{} {harm}", name(network))))
}

/// `disjoint` is in order, as `IpNet::aggregate` leaves it.
fn overlap<'a>(disjoint: &'a [IpNet], network: &IpNet) -> Option<&'a IpNet> {
    let index = disjoint.partition_point(|other| other.broadcast() < network.network());
    disjoint.get(index).filter(|other| other.network() <= network.broadcast())
}

fn shortened(mut warnings: Vec<String>) -> Vec<String> {
    if let Some(more @ 1..) = warnings.len().checked_sub(MAX_WARNINGS) {
        warnings.truncate(MAX_WARNINGS);
        warnings.push(format!("and {more} more"));
    }
    warnings
}

/// Text that `read` takes back as the same network, so an IPv6 address keeps its /128.
fn name(network: &IpNet) -> String {
    match network {
        IpNet::V4(one) if one.prefix_len() == 32 => one.addr().to_string(),
        _ => network.to_string(),
    }
}

fn seconds_until(end: SystemTime, now: SystemTime) -> f64 {
    end.duration_since(now).unwrap_or_default().as_millis() as f64 / 1e3
}

fn describe(network: &IpNet, end: SystemTime, policy: &Policy, now: SystemTime) -> Block {
    Block { network: name(network), remaining_seconds: seconds_until(end, now), enforced: !policy.options.dry_run }
}
