//! Chooses a server from a service's pool, within the servers' own limits.

mod proxied_request;
mod schedule;
mod turns;

use std::net::SocketAddr;

pub use proxied_request::{NoBackend, ProxiedRequest};
pub(crate) use proxied_request::{Router, charge_sub, sub_bandwidth};
use ratewall_shared::policy::ErrorResponse;
pub use schedule::HasIdleConn;
use schedule::{Chooser, Scheduled};
pub(crate) use turns::Turns;

use crate::decide::{ConnectionRefusal, Context, Cx, Decider, FlowLimits, RequestRefusal};
use crate::ids::MemberId;
use crate::meter::{LimitReason, Origin};
use crate::policy::{BackendChoice, Connection, Counter, Status};
use crate::ticks::Ticks;

/// How often to choose again, when the server turns out to be taken or to have just filled up.
const ATTEMPTS: usize = 8;

pub struct PoolRefusal {
    pub refusal: ConnectionRefusal,
    /// Under `fail_on_rate_limit`, what an HTTP client is to be told.
    pub answer: Option<RequestRefusal>,
}

pub(crate) fn admit(
    cx: &mut Cx<'_>,
    decider: &mut Decider,
    turns: &Turns,
    connection: &Connection,
    is_taken: impl Fn(SocketAddr) -> bool,
) -> Result<(FlowLimits, BackendChoice), PoolRefusal> {
    let (policy, options, pool) = (cx.policy, &cx.policy.options, cx.policy.pool_of(connection));
    let chooser = Chooser { turns: Some(turns), ..Chooser::new(policy, cx.keys, connection.client, cx.now) };
    let mut excluded = [MemberId::NONE; ATTEMPTS];
    for attempt in 0..ATTEMPTS {
        let scheduled = pool.and_then(|pool| Chooser { excluded: &excluded[..attempt], ..chooser }.schedule(cx, pool));
        let Some(Scheduled { choice, full }) = scheduled else { break };
        if is_taken(choice.server) {
            excluded[attempt] = choice.placement.server;
            continue;
        }
        let refused = match decider.claim_connection(cx, &connection.placed(choice.placement), Origin::Proven) {
            Ok(flow) => {
                cx.count_members(choice.placement, Counter::Connections, 1);
                return Ok((flow, choice));
            }
            Err(refused) => refused,
        };
        // Another worker took the server's last room since we looked.
        if refused.by_pool.is_some() && full.is_none() && !options.fail_on_rate_limit {
            continue;
        }
        let answers = options.fail_on_rate_limit && options.error_response != ErrorResponse::Close && refused.is_http;
        let (reason, limit) = (refused.refusal.excess, refused.by_pool.filter(|_| answers));
        cx.count_service(policy.service_of(connection), Counter::blocked_by(reason));
        let answer = limit.map(|limit| RequestRefusal::new(policy, limit, reason, Ticks::ZERO));
        return Err(PoolRefusal { refusal: refused.refusal, answer });
    }
    // A server that is still being looked up will be there for the client's next SYN.
    let is_pending = pool.is_some_and(|pool| Chooser { status: Status::Pending, ..chooser }.has_choice(pool));
    let reset = policy.clients.class(connection.client).block.is_none() && !is_pending;
    Err(PoolRefusal { refusal: ConnectionRefusal { excess: LimitReason::NoServer, reset }, answer: None })
}

/// Whatever the servers' limits say.
pub(crate) fn guess(
    Context { policy, keys, .. }: &Context,
    connection: &Connection,
    now: Ticks,
) -> Option<BackendChoice> {
    Chooser::new(policy, keys, connection.client, now).choose(policy.pool_of(connection)?).map(Into::into)
}
