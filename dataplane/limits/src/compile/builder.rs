//! Compiles each limit, and ties it to the state that its name had before.

use std::sync::Arc;

use hashbrown::HashMap;
use ratewall_base::Error;
use ratewall_shared::cluster::{Scope, Sharing};
use ratewall_shared::policy::{Action, Count, Level, Limit, Options, Quota, QuotaKind};

use crate::ids::{InfoIndex, LimitId, LimitIndex};
use crate::meter::{Meter, Penalty};
use crate::policy::{CompiledLimit, Keying, LimitInfo, LimitState, QuotaLimits, client_meter};
use crate::store::KeyTable;
use crate::ticks::Ticks;

/// Stands for the cap of a service that has none.
const UNCAPPED: u64 = u32::MAX as u64;

/// The names in one policy. A limit that starts to count something else, by another kind of meter or over another
/// interval, starts afresh.
#[derive(Default)]
pub(crate) struct Names {
    known: HashMap<Identity, Arc<LimitState>>,
    last_id: LimitId,
}

type Identity = (String, Count, Option<Ticks>, Option<&'static str>);

impl Names {
    /// An empty set for the policy after this one.
    pub(super) fn successor(&self) -> Self {
        Self { known: HashMap::new(), last_id: self.last_id }
    }
}

pub(super) struct Builder<'a> {
    pub(super) options: &'a Options,
    pub(super) sharing: Sharing,
    pub(super) keys: &'a Arc<KeyTable>,
    pub(super) workers: usize,
    pub(super) previous: &'a Names,
    pub(super) names: Names,
    pub(super) limits: Vec<CompiledLimit>,
    pub(super) infos: Vec<Arc<LimitInfo>>,
    pub(super) by_name: HashMap<String, InfoIndex>,
}

impl Builder<'_> {
    pub(super) fn limit(&mut self, index: LimitIndex) -> &mut CompiledLimit {
        &mut self.limits[index.index()]
    }

    pub(super) fn limit_id(&self, index: LimitIndex) -> LimitId {
        self.infos[self.limits[index.index()].info.index()].state.limit_id
    }

    fn info_for(&mut self, limit: &Limit, meter: &Meter) -> Result<InfoIndex, Error> {
        if let Some(&index) = self.by_name.get(&limit.name) {
            return Ok(index);
        }
        let kind = meter.word().filter(|_| meter.uses_meter_state());
        let identity = (limit.name.clone(), limit.count, meter.interval(), kind);
        let state = match self.previous.known.get(&identity) {
            Some(state) => Arc::clone(state),
            None => {
                self.names.last_id.0 += 2;
                Arc::new(LimitState::new(self.names.last_id, self.keys)?)
            }
        };
        self.names.known.insert(identity, Arc::clone(&state));
        let (name, action, index) = (limit.name.clone(), limit.action.clone(), InfoIndex(self.infos.len() as u32));
        self.by_name.insert(name.clone(), index);
        self.infos.push(Arc::new(LimitInfo { name, action, state, listed: limit.concurrent != Some(UNCAPPED) }));
        Ok(index)
    }

    pub(super) fn add(&mut self, limit: &Limit) -> Result<LimitIndex, Error> {
        let enforced = !self.options.dry_run && limit.action != Action::Report;
        let meter = Meter::new(limit, limit.max_delay.filter(|_| enforced).unwrap_or_default().into());
        let penalty = Penalty(limit.block_for.unwrap_or_default().into());
        let cap = limit.concurrent.map(|cap| cap.try_into().unwrap_or(u32::MAX));
        let sharing = if limit.reach == Scope::Cluster { self.sharing } else { Sharing::Off };
        let nodes = if let Sharing::Alone(nodes) = sharing { nodes } else { 1 };
        let can_be_forged = matches!(limit.count, Count::Connections | Count::Packets | Count::Bytes);
        let is_long = meter.memory().max(penalty.0) > CompiledLimit::SLOW_REFILL;
        let info = self.info_for(limit, &meter)?;
        self.limits.push(CompiledLimit {
            meter: if nodes > 1 { meter.divided(nodes) } else { meter },
            cap: cap.map(|cap| cap.div_ceil(nodes)),
            penalty,
            count: limit.count,
            rate: limit.rate,
            info,
            slot: self.infos[info.index()].state.slot,
            keying: Keying::PerKey,
            sharing,
            enforced,
            prefers_proven: can_be_forged && !meter.uses_meter_state(),
            is_long,
            is_plain: !is_long && nodes == 1 && cap.is_none() && !penalty.is_on(),
        });
        Ok(LimitIndex(self.limits.len() as u32 - 1))
    }

    pub(super) fn add_unkeyed(&mut self, limit: &Limit) -> Result<LimitIndex, Error> {
        let index = self.add(limit)?;
        let compiled = &mut self.limits[index.index()];
        compiled.keying = Keying::Single;
        if !compiled.judges_responses()
            && let Some(bucket) = compiled.meter.bucket_mut()
        {
            bucket.allow_leases(limit.count, self.workers);
        }
        Ok(index)
    }

    pub(super) fn add_quota(&mut self, quota: &Quota, level: Level<'_>, reach: Scope) -> Result<QuotaLimits, Error> {
        let mut quota = *quota;
        if matches!(level, Level::Service(_)) && quota.max_connections == 0 {
            quota.max_connections = UNCAPPED;
        }
        let mut limits = QuotaLimits::default();
        for kind in QuotaKind::ALL {
            let Some(limit) = quota.to_limit(kind, level, self.options) else { continue };
            let limit = Limit { reach: if limit.concurrent == Some(UNCAPPED) { Scope::Node } else { reach }, ..limit };
            let index = if level == Level::Client { self.add(&limit)? } else { self.add_unkeyed(&limit)? };
            let limit = self.limit(index);
            match level {
                // A client's entry has no cell to spare.
                Level::Client => {
                    (limit.keying, limit.prefers_proven) = (Keying::PerClient, false);
                    limit.meter.bucket_mut().into_iter().for_each(|bucket| bucket.index = client_meter(kind));
                }
                // Nor has a service's open count, whose connections are all of one protocol anyway.
                Level::Service(_) if kind == QuotaKind::MaxConnections => limit.prefers_proven = false,
                _ => {}
            }
            limits.0[kind as usize] = Some(index);
        }
        Ok(limits)
    }
}
