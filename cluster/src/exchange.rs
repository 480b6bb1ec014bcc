//! One round of reports out and global usage in, with each shard of the store. `exchange.lua` is the other end.

use std::sync::Mutex;

use ratewall_shared::cluster::{ClusterSync, GlobalUsage, Report, Usage};
use ratewall_shared::sync::lock;
use redis::Script;

use crate::store::{FORMAT, Store, random_id};

pub(crate) const SCRIPT: &str = include_str!("exchange.lua");

/// In one round, each way. That keeps a script to some tens of milliseconds, and a node to 40,000 keys a second.
pub(crate) const BATCH: usize = 2_000;

pub(crate) struct Exchange {
    script: Script,
    cluster: String,
    /// New for each process, so that what a dead one held is never taken for its successor's.
    id: String,
    shards: Vec<Shard>,
    /// These two outlast a round that fails halfway.
    was_emptied: bool,
    has_lost_budgets: bool,
    /// The node has been alone, or a round has panicked, so all must be told and heard again.
    pub(crate) is_out_of_step: bool,
}

#[derive(Clone, Default)]
struct Shard {
    /// Empty until it has been heard from.
    epoch: String,
    /// How far its feed has been read.
    cursor: u64,
}

#[derive(Default)]
pub(crate) struct Round {
    pub(crate) calls: usize,
    pub(crate) reports: usize,
    pub(crate) was_emptied: bool,
    /// A feed has more than one round could take.
    pub(crate) is_behind: bool,
}

struct Answer {
    usages: Vec<GlobalUsage>,
    was_emptied: bool,
    has_forgotten_us: bool,
    is_behind: bool,
}

/// FNV-1a, which is the same in every process and release.
fn shard_of(key: &str, shards: usize) -> usize {
    let hash = key.bytes().fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    (hash >> 16) as usize % shards
}

/// Whether the loss of a report would matter for more than a moment.
fn is_lasting(report: &Report) -> bool {
    matches!(report.usage, Usage::Bucket(spending) if spending.slow || spending.blocked > 0.0)
}

impl Exchange {
    pub(crate) fn new(script: Script, cluster: &str) -> Self {
        Self {
            script,
            cluster: cluster.to_owned(),
            id: random_id(),
            shards: Vec::new(),
            was_emptied: false,
            has_lost_budgets: false,
            is_out_of_step: false,
        }
    }

    /// Has the next rounds read every feed from its start.
    pub(crate) fn rewind(&mut self) {
        self.shards.iter_mut().for_each(|shard| shard.cursor = 0);
    }

    /// `sync` is only locked between calls, so that it can tick during them.
    pub(crate) fn round(&mut self, store: &mut Store, sync: &Mutex<Box<dyn ClusterSync>>) -> Result<Round, String> {
        self.shards.resize(store.shards, Shard::default());
        let reports = lock(sync).reports(BATCH);
        if lock(sync).take_new_limits() {
            self.rewind();
        }
        let mut batches = vec![Vec::new(); store.shards];
        reports.iter().for_each(|report| batches[shard_of(&report.key, store.shards)].push(report));
        let mut round = Round { calls: store.shards, reports: reports.len(), ..Round::default() };
        for (number, batch) in batches.iter().enumerate() {
            let answer = self.call(store, number, batch, BATCH / store.shards);
            let mut sync = lock(sync);
            if answer.as_ref().map_or(true, |answer| answer.has_forgotten_us) {
                sync.repeat_caps();
            }
            self.has_lost_budgets |= answer.is_err() && reports.iter().any(is_lasting);
            let answer = answer?;
            // An empty store's figures would refill the buckets that it is about to be told of.
            if !answer.was_emptied {
                sync.learn(&answer.usages);
            }
            round.is_behind |= answer.is_behind;
        }
        round.was_emptied = std::mem::take(&mut self.was_emptied);
        if std::mem::take(&mut self.has_lost_budgets) || round.was_emptied {
            lock(sync).start_afresh(true);
            self.rewind();
        }
        Ok(round)
    }

    /// Tries every shard, and tells and takes nothing. A node that is alone holds its place among the living by it.
    pub(crate) fn probe(&mut self, store: &mut Store) -> Result<Round, String> {
        self.shards.resize(store.shards, Shard::default());
        for number in 0..store.shards {
            self.call(store, number, &[], 0)?;
        }
        Ok(Round { calls: store.shards, was_emptied: std::mem::take(&mut self.was_emptied), ..Round::default() })
    }

    fn call(&mut self, store: &mut Store, number: usize, batch: &[&Report], most: usize) -> Result<Answer, String> {
        let (shard, head) = (&mut self.shards[number], format!("{{{}:{FORMAT}:{number}}}", self.cluster));
        let mut script = self.script.key(&head);
        script.key(["feed", "expiries", "alive", "near"].map(|part| format!("{head}{part}")).as_slice());
        let reports = serde_json::to_string(batch).map_err(|error| error.to_string())?;
        script.arg(&self.id).arg(random_id()).arg(shard.cursor).arg(most).arg(reports).arg(&shard.epoch);
        let (epoch, cursor, forgotten, is_behind, usages): (String, u64, u8, bool, String) = store.run(&script)?;
        let usages = serde_json::from_str(&usages).map_err(|error| format!("an odd reply: {error}"))?;
        let was_emptied = !shard.epoch.is_empty() && shard.epoch != epoch;
        *shard = Shard { epoch, cursor };
        self.was_emptied |= was_emptied;
        Ok(Answer { usages, was_emptied, has_forgotten_us: forgotten > 0, is_behind })
    }
}
