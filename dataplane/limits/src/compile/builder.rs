//! Turns each limit into a bound, and ties it to the state that its name had before.

use std::sync::Arc;

use hashbrown::HashMap;
use ratewall_shared::cluster::{Reach, Sharing};
use ratewall_shared::policy::{Action, Level, Limit, Options, Quota, QuotaKind};

use super::{Bound, BoundId, Bounds, LimitInfo, Names, client_cell};
use crate::keys::KeyTable;
use crate::{Error, lease};

pub(super) struct Builder<'a> {
    pub(super) options: &'a Options,
    pub(super) sharing: Sharing,
    pub(super) keys: &'a Arc<KeyTable>,
    pub(super) workers: usize,
    pub(super) previous: &'a Names,
    pub(super) names: Names,
    pub(super) bounds: Vec<Bound>,
    pub(super) limits: Vec<Arc<LimitInfo>>,
    pub(super) limit_ids: HashMap<String, u32>,
}

/// Stands for the cap of a service that has none.
const UNCAPPED: u64 = u32::MAX as u64;

impl Builder<'_> {
    pub(super) fn add(&mut self, limit: &Limit) -> Result<BoundId, Error> {
        if !self.limit_ids.contains_key(&limit.name) {
            let named = self.names.carry_over(limit, self.previous, self.keys)?;
            let (name, action) = (limit.name.clone(), limit.action.clone());
            self.limit_ids.insert(name.clone(), self.limits.len() as u32);
            self.limits.push(Arc::new(LimitInfo { name, action, named, listed: limit.concurrent != Some(UNCAPPED) }));
        }
        let index = self.limit_ids[&limit.name];
        let enforced = !self.options.dry_run && limit.action != Action::Report;
        let mut bound = Bound::new(limit, index, self.limits[index as usize].named.slot, enforced);
        if limit.reach == Reach::Cluster {
            bound.share(self.sharing);
        }
        self.bounds.push(bound);
        Ok(self.bounds.len() as BoundId - 1)
    }

    /// Adds a limit that has one bucket, which every worker may be charging at once.
    pub(super) fn add_unkeyed(&mut self, limit: &Limit) -> Result<BoundId, Error> {
        let id = self.add(limit)?;
        let bound = &mut self.bounds[id as usize];
        bound.is_keyed = false;
        if bound.patience == 0 && !bound.judges_responses() {
            bound.batch = bound.meter.as_mut().map_or(0, |meter| lease::set_aside(meter, limit.count, self.workers));
        }
        Ok(id)
    }

    pub(super) fn add_quota(&mut self, quota: &Quota, level: Level<'_>, reach: Reach) -> Result<Bounds, Error> {
        let mut quota = *quota;
        if matches!(level, Level::Service(_)) && quota.max_connections == 0 {
            quota.max_connections = UNCAPPED;
        }
        let mut bounds = Bounds::default();
        for kind in QuotaKind::ALL {
            let Some(limit) = quota.to_limit(kind, level, self.options) else { continue };
            let limit = Limit { reach: if limit.concurrent == Some(UNCAPPED) { Reach::Node } else { reach }, ..limit };
            let id = if level == Level::Client { self.add(&limit)? } else { self.add_unkeyed(&limit)? };
            let bound = &mut self.bounds[id as usize];
            match level {
                // A client's entry has no cell to spare.
                Level::Client => {
                    (bound.cell, bound.is_of_clients, bound.prefers_proven) = (client_cell(kind), true, false)
                }
                // Nor has a service's gauge, whose connections are all of one protocol anyway.
                Level::Service(_) if kind == QuotaKind::MaxConnections => bound.prefers_proven = false,
                _ => {}
            }
            bounds.0[kind as usize] = Some(id);
        }
        Ok(bounds)
    }
}
