//! What each limit allows, for drawing beside the statistics of the same name.

use serde::{Deserialize, Serialize};

use crate::policy::{Action, Level, Limit, Policy, Pool, Quota, QuotaKind};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LimitSummary {
    /// As in the statistics.
    pub name: String,
    /// `global`, `client`, `service`, `sub`, `server`, `url_rule`, `rule` or `limiter`.
    pub scope: String,
    /// Empty unless the limit is of a service, or of a part of one.
    pub service: String,
    /// What the limit counts, as the config file spells it.
    pub count: String,
    /// Whether each client or key has a budget of its own.
    pub keyed: bool,
    pub per_second: Option<f64>,
    pub burst: Option<u64>,
    pub concurrent: Option<u64>,
    /// False under a dry run or "report".
    pub enforced: bool,
}

impl LimitSummary {
    /// Of every limit that is on. Overrides are left out, since they name clients.
    pub fn all(policy: &Policy) -> Vec<Self> {
        let mut list = List { policy, all: Vec::new() };
        list.quota(&policy.global, Level::Global, "global", "");
        list.quota(&policy.client.default, Level::Client, "client", "");
        for service in &policy.services {
            list.quota(&service.quota, Level::Service(&service.name), "service", &service.name);
            list.pool(&service.pool, &service.name, &service.name);
        }
        for limit in policy.url_rules.iter().filter_map(|rule| rule.to_limit(&policy.options)) {
            list.limit(&limit, "url_rule", "", false);
        }
        policy.rules.iter().for_each(|rule| list.limit(&rule.limit, "rule", "", rule.key.is_some()));
        policy.limiters.iter().for_each(|limit| list.limit(limit, "limiter", "", true));
        list.all
    }
}

struct List<'a> {
    policy: &'a Policy,
    all: Vec<LimitSummary>,
}

impl List<'_> {
    fn pool(&mut self, pool: &Pool, path: &str, service: &str) {
        for server in &pool.servers {
            let path = format!("{path}.server.{}", server.endpoint);
            self.quota(&server.quota, Level::Service(&path), "server", service);
        }
        for sub in &pool.subs {
            let path = format!("{path}.sub.{}", sub.name);
            self.quota(&sub.quota, Level::Service(&path), "sub", service);
            self.pool(&sub.pool, &path, service);
        }
    }

    fn quota(&mut self, quota: &Quota, level: Level<'_>, scope: &str, service: &str) {
        let options = &self.policy.options;
        for limit in QuotaKind::ALL.into_iter().filter_map(|kind| quota.to_limit(kind, level, options)) {
            self.limit(&limit, scope, service, level == Level::Client);
        }
    }

    fn limit(&mut self, limit: &Limit, scope: &str, service: &str, keyed: bool) {
        self.all.push(LimitSummary {
            name: limit.name.clone(),
            scope: scope.to_owned(),
            service: service.to_owned(),
            count: limit.count.word().to_owned(),
            keyed,
            per_second: limit.rate.map(|rate| rate.count as f64 / rate.period.as_secs_f64()),
            burst: limit.rate.filter(|_| limit.average.is_none()).map(|rate| rate.burst),
            concurrent: limit.concurrent,
            enforced: !self.policy.options.dry_run && limit.action != Action::Report,
        });
    }
}
