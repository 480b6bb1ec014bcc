//! Who is in the cluster, under what policy, and which networks its operators have blocked.
//! `membership.lua` is the other end.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use ratewall_shared::cluster::Member;
use ratewall_shared::text::printable;
use redis::Script;
use serde::{Deserialize, Serialize};

use crate::store::{FORMAT, Store, random_id, with_clock};
use crate::{Appliance, Fingerprint};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// Blocks in one call, each way. The exchanges of all nodes wait while it runs.
const BATCH: usize = 500;
/// A feed that grows as fast as it is read must not keep one round going for ever. This reads 500,000 blocks.
const MOST_CALLS: usize = 1_000;

/// By network: the seconds that its block has left, or 0 for one that is lifted.
type Blocks = BTreeMap<String, f64>;

#[derive(Clone, Serialize, Deserialize)]
struct Heartbeat {
    node: String,
    policy: String,
    /// Connections and requests a second.
    traffic: f64,
}

#[derive(Default, Serialize)]
struct Request<'a> {
    id: &'a str,
    /// For a store that has none.
    epoch: String,
    known_epoch: &'a str,
    /// How far the feed of blocks has been read, and how many more to give.
    version: u64,
    most: usize,
    blocks: Blocks,
    /// Blocks that only count where the store knows nothing of that network.
    offers: Blocks,
    leaves: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    heartbeat: Option<Heartbeat>,
    #[serde(skip_serializing_if = "Option::is_none")]
    policy: Option<String>,
    known_policies: BTreeMap<&'a str, bool>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Reply {
    epoch: String,
    version: u64,
    /// It lacks what it has been told, or has never been told anything.
    has_forgotten: bool,
    blocks: Blocks,
    is_behind: bool,
    members: BTreeMap<String, Heartbeat>,
    policies: BTreeMap<String, String>,
    lacks_policy: bool,
}

pub(crate) struct Membership {
    script: Script,
    head: String,
    id: String,
    node: String,
    epoch: String,
    version: u64,
    must_offer: bool,
    /// The digest of the policy that the store has for this node.
    told_policy: Option<String>,
    /// When the last heartbeat went, and at what count of connections and requests.
    last_sent: Option<(Instant, u64)>,
    /// The parts of each member's policy, by its digest.
    policies: HashMap<String, BTreeMap<String, String>>,
}

fn written(blocks: impl IntoIterator<Item = (IpNet, Duration)>) -> Blocks {
    blocks.into_iter().map(|(network, left)| (network.to_string(), left.as_secs_f64())).collect()
}

impl Membership {
    pub(crate) fn new(cluster: &str, node: String) -> Self {
        let (script, head) = (with_clock(include_str!("membership.lua")), format!("{{{cluster}:{FORMAT}}}"));
        let (epoch, version, told_policy, last_sent, policies) = Default::default();
        Self { script, head, id: random_id(), node, epoch, version, must_offer: true, told_policy, last_sent, policies }
    }

    fn run(&self, store: &mut Store, request: Request<'_>) -> Result<Reply, String> {
        let request = Request { id: &self.id, epoch: random_id(), ..request };
        let mut script = self.script.key(&self.head);
        script.key(
            ["members", "policies", "blocks", "feed", "expiries"].map(|part| format!("{}{part}", self.head)).as_slice(),
        );
        let reply: String =
            store.run(script.arg(serde_json::to_string(&request).map_err(|error| error.to_string())?))?;
        serde_json::from_str(&reply).map_err(|error| format!("an odd reply: {error}"))
    }

    /// Trades blocks a batch at a time, so that no number of them makes a script slow.
    fn sync_blocks(&mut self, store: &mut Store, appliance: &dyn Appliance) -> Result<usize, String> {
        let (changes, offers) =
            (appliance.changed_blocks(), if self.must_offer { appliance.blocks() } else { Vec::new() });
        let (mut to_tell, mut to_offer) = (changes.chunks(BATCH), offers.chunks(BATCH));
        let (mut epoch, mut version, mut must_offer) = (self.epoch.clone(), self.version, false);
        let (mut heard, mut calls, started) = (Blocks::new(), 0, Instant::now());
        loop {
            let [blocks, offers] =
                [to_tell.next(), to_offer.next()].map(|batch| written(batch.unwrap_or_default().iter().copied()));
            let request = Request { known_epoch: &epoch, version, most: BATCH, blocks, offers, ..Request::default() };
            let reply = self.run(store, request)?;
            must_offer |= reply.has_forgotten && !epoch.is_empty();
            (epoch, version, calls) = (reply.epoch, reply.version, calls + 1);
            heard.extend(reply.blocks);
            if (!reply.is_behind || calls >= MOST_CALLS) && to_tell.len() + to_offer.len() == 0 {
                break;
            }
        }
        let read =
            |(network, left): (String, f64)| Some((network.parse().ok()?, Duration::try_from_secs_f64(left).ok()?));
        let heard: Vec<_> = heard.into_iter().filter_map(read).collect();
        if !changes.is_empty() || !heard.is_empty() {
            // As they stand now, or after a long trade they would seem to have been changed again.
            let told: Vec<_> =
                changes.iter().map(|(network, left)| (*network, left.saturating_sub(started.elapsed()))).collect();
            appliance.settle_blocks(&told, &heard);
        }
        // Last, so that what a panic kept from the appliance is heard again.
        (self.epoch, self.version, self.must_offer) = (epoch, version, must_offer);
        Ok(calls)
    }

    /// Gives the calls that it made, and the members when it was time to ask for them.
    pub(crate) fn round(
        &mut self,
        store: &mut Store,
        appliance: &dyn Appliance,
    ) -> Result<(usize, Option<Vec<Member>>), String> {
        let calls = self.sync_blocks(store, appliance)?;
        if self.last_sent.is_some_and(|(at, _)| at.elapsed() < HEARTBEAT_INTERVAL) {
            return Ok((calls, None));
        }
        let (own, traffic) = (appliance.fingerprint(), appliance.traffic());
        let request = Request {
            heartbeat: Some(self.heartbeat(&own, traffic)),
            policy: (self.told_policy.as_ref() != Some(&own.digest)).then(|| own.text()),
            known_policies: self.policies.keys().map(|digest| (digest.as_str(), true)).collect(),
            ..Request::default()
        };
        let reply = self.run(store, request)?;
        let members = reply.members;
        self.last_sent = Some((Instant::now(), traffic));
        self.told_policy = (!reply.lacks_policy).then(|| own.digest.clone());
        let parsed =
            reply.policies.into_iter().filter_map(|(digest, text)| Some((digest, serde_json::from_str(&text).ok()?)));
        self.policies.extend(parsed);
        self.policies.retain(|digest, _| members.values().any(|member| member.policy == *digest));
        Ok((calls + 1, Some(self.describe(&members, &own))))
    }

    fn heartbeat(&self, policy: &Fingerprint, traffic: u64) -> Heartbeat {
        let rate = |(at, before): (Instant, u64)| traffic.saturating_sub(before) as f64 / at.elapsed().as_secs_f64();
        Heartbeat { node: self.node.clone(), policy: policy.digest.clone(), traffic: self.last_sent.map_or(0.0, rate) }
    }

    fn describe(&self, members: &BTreeMap<String, Heartbeat>, own: &Fingerprint) -> Vec<Member> {
        let total: f64 = members.values().map(|member| member.traffic).sum();
        let describe = |(id, heartbeat): (&String, &Heartbeat)| {
            let theirs = self.policies.get(&heartbeat.policy).unwrap_or(&own.parts);
            let parts: BTreeSet<&String> = own.parts.keys().chain(theirs.keys()).collect();
            Member {
                node: printable(&heartbeat.node),
                is_self: *id == self.id,
                share: 1.0 / members.len() as f64,
                traffic_share: if total > 0.0 { heartbeat.traffic / total } else { 0.0 },
                differences: parts
                    .into_iter()
                    .filter(|part| own.parts.get(*part) != theirs.get(*part))
                    .map(|part| printable(part))
                    .collect(),
            }
        };
        let mut members: Vec<Member> = members.iter().map(describe).collect();
        members.sort_by(|a, b| a.node.cmp(&b.node));
        members
    }

    /// If this fails, the others notice within seconds anyway.
    pub(crate) fn leave(&self, store: &mut Store) {
        let _ = self.run(store, Request { leaves: true, ..Request::default() });
    }
}
