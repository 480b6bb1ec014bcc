//! Makes and lifts the operator's blocks.

use std::time::{Duration, SystemTime};

use ipnet::IpNet;
use ratewall_shared::cluster::Sharing;
use ratewall_shared::message::{Refusal, Reply};

use super::record::brief;
use super::{Controller, Loaded};
use crate::blocks::{self, Blocks};

/// Each lifting of blocks is a new policy for the workers, so those that end close together are lifted together.
const LIFT_INTERVAL: Duration = Duration::from_secs(1);
/// Only a long outage of Redis lets so many gather.
const MAX_UNSYNCED: usize = 2 * blocks::MAX_BLOCKS;

impl Controller {
    pub(super) fn lift_expired(&self, loaded: &mut Loaded, now: SystemTime) {
        if now.duration_since(loaded.last_lift).is_ok_and(|since| since < LIFT_INTERVAL) {
            return;
        }
        let Some((rest, ended)) = loaded.blocks.without_expired(now) else { return };
        loaded.last_lift = now;
        let ended = brief(&ended.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "));
        match self.replace_blocks(loaded, rest) {
            Ok(()) => tracing::info!("block ended: {ended}"),
            Err(refusal) => tracing::warn!("cannot lift the block on {ended}: {refusal}; trying again"),
        }
    }

    pub(super) fn block(&self, networks: &[String], duration: &str, confirmed: bool) -> Result<Reply, Refusal> {
        let duration = blocks::duration(duration)?;
        let mut loaded = self.loaded();
        let change = loaded.blocks.with(networks, duration, confirmed, &loaded.config.policy, SystemTime::now())?;
        self.change_blocks(&mut loaded, change)
    }

    pub(super) fn unblock(&self, networks: &[String]) -> Result<Reply, Refusal> {
        let mut loaded = self.loaded();
        let change = loaded.blocks.without(networks, &loaded.config.policy, SystemTime::now())?;
        self.change_blocks(&mut loaded, change)
    }

    fn change_blocks(&self, loaded: &mut Loaded, change: blocks::Change) -> Result<Reply, Refusal> {
        let unsynced: Vec<IpNet> =
            loaded.blocks.differences(&change.after).filter(|_| loaded.sharing != Sharing::Off).collect();
        self.replace_blocks(loaded, change.after)?;
        loaded.unsynced.extend(unsynced);
        if loaded.unsynced.len() > MAX_UNSYNCED {
            loaded.unsynced.retain(|network| loaded.blocks.end_of(network).is_some());
            tracing::warn!(
                "cluster: too many changes to blocks wait for Redis; other nodes will not hear of unblocks so far"
            );
        }
        Ok(Reply::Blocks { blocks: change.concerned, warnings: change.warnings })
    }

    pub(super) fn replace_blocks(&self, loaded: &mut Loaded, blocks: Blocks) -> Result<(), Refusal> {
        self.apply(&loaded.config.policy, &blocks, loaded.sharing)?;
        self.saving.iter().for_each(|saving| saving.note_blocks(&loaded.blocks, &blocks));
        loaded.blocks = blocks;
        Ok(())
    }
}
