//! Why a request is refused.

use std::sync::Arc;

use ratewall_shared::policy::Rate;

use crate::ids::LimitIndex;
use crate::meter::LimitReason;
use crate::policy::{CompiledPolicy, LimitInfo};
use crate::ticks::Ticks;

pub struct RequestRefusal {
    /// The limit with the longest wait; its action applies.
    pub limit: Arc<LimitInfo>,
    pub excess: LimitReason,
    pub rate: Option<Rate>,
    pub cap: Option<u32>,
    /// Rounded up, and at least 1.
    pub retry_after_seconds: u64,
    pub by_url_rule_alone: bool,
}

impl RequestRefusal {
    pub(crate) fn new(policy: &CompiledPolicy, limit: LimitIndex, excess: LimitReason, wait: Ticks) -> Self {
        Self {
            limit: Arc::clone(policy.info(limit)),
            excess,
            rate: policy.limit(limit).rate,
            cap: policy.limit(limit).cap,
            retry_after_seconds: wait.as_nanos().div_ceil(1_000_000_000).max(1),
            by_url_rule_alone: false,
        }
    }

    /// The request may well be within the rule's limit, so the rule's own action and figures would mislead.
    #[cold]
    pub(super) fn for_overrun(policy: &CompiledPolicy, rule: LimitIndex) -> Self {
        let refusal = Self::new(policy, rule, LimitReason::Rate, Ticks::ZERO);
        Self { limit: policy.rules.overrun.clone().unwrap_or(refusal.limit), rate: None, cap: None, ..refusal }
    }
}
