//! Who is in the cluster, under what policy, and which networks its operators have blocked. `roster.lua` is the other end.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use ratewall_shared::cluster::Member;
use ratewall_shared::text::printable;
use redis::Script;
use serde::{Deserialize, Serialize};

use crate::store::{Store, with_clock};
use crate::{Appliance, FORMAT, Fingerprint, random_id};

const BEAT: Duration = Duration::from_secs(1);

/// By network: the seconds that its block has left, or 0 for one that is lifted.
type Blocks = BTreeMap<String, f64>;

#[derive(Clone, Serialize, Deserialize)]
struct Beat {
    node: String,
    policy: String,
    /// Connections and requests a second.
    traffic: f64,
}

#[derive(Default, Serialize)]
struct Call<'a> {
    id: &'a str,
    /// For a store that has none.
    epoch: String,
    known_epoch: &'a str,
    version: u64,
    blocks: Blocks,
    /// Blocks that only count where the store knows nothing of that network.
    offers: Blocks,
    leaves: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    beat: Option<Beat>,
    #[serde(skip_serializing_if = "Option::is_none")]
    policy: Option<String>,
    known_policies: BTreeMap<&'a str, bool>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Reply {
    epoch: String,
    version: u64,
    blocks: Option<Blocks>,
    members: Option<BTreeMap<String, Beat>>,
    policies: BTreeMap<String, String>,
    lacks_policy: bool,
}

pub(crate) struct Roster {
    script: Script,
    head: String,
    id: String,
    node: String,
    epoch: String,
    version: u64,
    must_offer: bool,
    /// The digest of the policy that the store has for this node.
    told_policy: Option<String>,
    /// When, and at what count of connections and requests.
    last_beat: Option<(Instant, u64)>,
    /// The parts of each member's policy, by its digest.
    policies: HashMap<String, BTreeMap<String, String>>,
}

fn written(blocks: impl IntoIterator<Item = (IpNet, Duration)>) -> Blocks {
    blocks.into_iter().map(|(network, left)| (network.to_string(), left.as_secs_f64())).collect()
}

impl Roster {
    pub(crate) fn new(cluster: &str, node: String) -> Self {
        let (script, head) = (with_clock(include_str!("roster.lua")), format!("{{{cluster}:{FORMAT}}}"));
        let (epoch, version, told_policy, last_beat, policies) = Default::default();
        Self { script, head, id: random_id(), node, epoch, version, must_offer: true, told_policy, last_beat, policies }
    }

    fn run(&self, store: &mut Store, call: Call<'_>) -> Result<Reply, String> {
        let call = Call { id: &self.id, epoch: random_id(), known_epoch: &self.epoch, version: self.version, ..call };
        let mut script = self.script.key(&self.head);
        script.key(["members", "policies", "blocks"].map(|part| format!("{}{part}", self.head)).as_slice());
        let reply: String = store.run(script.arg(serde_json::to_string(&call).map_err(|error| error.to_string())?))?;
        serde_json::from_str(&reply).map_err(|error| format!("an odd reply: {error}"))
    }

    /// Gives the members, when it was time to ask for them.
    pub(crate) fn round(
        &mut self,
        store: &mut Store,
        appliance: &dyn Appliance,
    ) -> Result<Option<Vec<Member>>, String> {
        let changes = appliance.changed_blocks();
        let is_due = self.last_beat.is_none_or(|(at, _)| at.elapsed() >= BEAT);
        let own = is_due.then(|| (appliance.fingerprint(), appliance.traffic()));
        let call = Call {
            blocks: written(changes.iter().copied()),
            offers: if self.must_offer { written(appliance.blocks()) } else { Blocks::new() },
            beat: own.as_ref().map(|(policy, traffic)| self.beat(policy, *traffic)),
            policy: own
                .as_ref()
                .filter(|(own, _)| self.told_policy.as_ref() != Some(&own.digest))
                .map(|(own, _)| own.text()),
            known_policies: self.policies.keys().map(|digest| (digest.as_str(), true)).collect(),
            ..Call::default()
        };
        let reply = self.run(store, call)?;
        self.must_offer = !self.epoch.is_empty() && self.epoch != reply.epoch;
        (self.epoch, self.version) = (reply.epoch, reply.version);
        let read =
            |(network, left): (String, f64)| Some((network.parse().ok()?, Duration::try_from_secs_f64(left).ok()?));
        let heard: Vec<_> = reply.blocks.into_iter().flatten().filter_map(read).collect();
        if !changes.is_empty() || !heard.is_empty() {
            appliance.settle_blocks(&changes, &heard);
        }
        let Some(((own, traffic), members)) = own.zip(reply.members) else { return Ok(None) };
        self.last_beat = Some((Instant::now(), traffic));
        self.told_policy = (!reply.lacks_policy).then(|| own.digest.clone());
        let parsed =
            reply.policies.into_iter().filter_map(|(digest, text)| Some((digest, serde_json::from_str(&text).ok()?)));
        self.policies.extend(parsed);
        self.policies.retain(|digest, _| members.values().any(|member| member.policy == *digest));
        Ok(Some(self.describe(&members, &own)))
    }

    fn beat(&self, policy: &Fingerprint, traffic: u64) -> Beat {
        let rate = |(at, before): (Instant, u64)| traffic.saturating_sub(before) as f64 / at.elapsed().as_secs_f64();
        Beat { node: self.node.clone(), policy: policy.digest.clone(), traffic: self.last_beat.map_or(0.0, rate) }
    }

    fn describe(&self, members: &BTreeMap<String, Beat>, own: &Fingerprint) -> Vec<Member> {
        let total: f64 = members.values().map(|member| member.traffic).sum();
        let describe = |(id, beat): (&String, &Beat)| {
            let theirs = self.policies.get(&beat.policy).unwrap_or(&own.parts);
            let parts: BTreeSet<&String> = own.parts.keys().chain(theirs.keys()).collect();
            Member {
                node: printable(&beat.node),
                is_self: *id == self.id,
                share: 1.0 / members.len() as f64,
                traffic_share: if total > 0.0 { beat.traffic / total } else { 0.0 },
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
        let _ = self.run(store, Call { leaves: true, ..Call::default() });
    }
}
