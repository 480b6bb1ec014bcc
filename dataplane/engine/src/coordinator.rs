//! The control thread's handle on all engines: it makes them, compiles for them, and sums them.

use std::sync::Arc;
use std::time::Duration;

use ratewall_limits::{LimitsControl, LogEvent, TableSizes};
use ratewall_proxy::{Certificates, Expiry};
use ratewall_shared::budgets::{LimitBudgets, Secret};
use ratewall_shared::cluster::ClusterSync;
use ratewall_shared::explain::{ExplainQuery, Explanation, LimitedList};
use ratewall_shared::policy::{Mode, Policy};
use ratewall_shared::stats::{Connections, Proxy, Requests, Stats, Traffic, WorkerStats};

use crate::context::{Cx, DEFAULT_MTU};
use crate::counters::{Gauge, Published, Total};
use crate::network::Network;
use crate::paths::{PathReport, Paths};
use crate::router::{Bulletin, RouterReport};
use crate::steering::Worker;
use crate::{Engine, Error, FramePool, Sizes, Source, Update};

/// How often the certificates in use are checked for their dates.
const CERTIFICATE_CHECK_NS: u64 = 60_000_000_000;

pub struct Coordinator {
    /// Of the forwarding workers.
    sizes: Sizes,
    proxy_workers: usize,
    source: Source,
    mtu: u16,
    limits: LimitsControl,
    certificates: Certificates,
    next_certificate_check: u64,
    published: Vec<Arc<Published>>,
    paths: Arc<Paths>,
    path_report: PathReport,
    network: Arc<Network>,
    /// `None` in the wire.
    bulletin: Option<Arc<Bulletin>>,
    router_report: RouterReport,
}

/// Whether a policy compiles.
pub fn check(policy: &Policy) -> Result<(), Error> {
    Certificates::default().successor(policy, Expiry::Refuse).map_err(Error::Certificate)?;
    LimitsControl::new(TableSizes { workers: 1, max_flows: 1, max_keys: 1 }, policy)?.limiter().map(drop)
}

/// A capture is read as from the wire, wherever it was taken.
fn network_for(source: Source, policy: &Policy) -> Arc<Network> {
    Arc::new(if source == Source::Wire { Network::new(policy) } else { Network::default() })
}

impl Coordinator {
    pub fn new(sizes: Sizes, source: Source, policy: &Policy) -> Result<Self, Error> {
        Self::with_secret(sizes, source, policy, None)
    }

    /// With another coordinator's secret, it can take over that one's budgets.
    pub fn with_secret(sizes: Sizes, source: Source, policy: &Policy, secret: Option<Secret>) -> Result<Self, Error> {
        Self::with_proxy_workers(sizes, 0, source, policy, secret)
    }

    /// The proxy runs only on that many more workers, numbered after those of `sizes`. They have no receive queue, and
    /// share a `max_flows` of their own.
    #[doc(hidden)]
    pub fn with_proxy_workers(
        sizes: Sizes,
        proxy_workers: usize,
        source: Source,
        policy: &Policy,
        secret: Option<Secret>,
    ) -> Result<Self, Error> {
        let workers = sizes.workers + proxy_workers;
        let published = (0..workers).map(|_| Arc::new(Published::new())).collect();
        let mut limits = LimitsControl::with_secret(TableSizes { workers, ..sizes.tables() }, policy, secret)?;
        if source == Source::Capture {
            limits.cover_whole_run();
        }
        let certificates = match source {
            Source::Wire => Certificates::default().successor(policy, Expiry::Allow).map_err(Error::Certificate)?,
            Source::Capture => Certificates::default(),
        };
        let network = network_for(source, policy);
        let (paths, path_report) = (Paths::new()?, PathReport::default());
        Ok(Self {
            sizes,
            proxy_workers,
            source,
            mtu: DEFAULT_MTU,
            limits,
            certificates,
            next_certificate_check: 0,
            published,
            paths,
            path_report,
            bulletin: network.is_routed().then(|| Bulletin::new(workers)),
            network,
            router_report: RouterReport::default(),
        })
    }

    /// Of the ports, for the engines that are made after this.
    #[doc(hidden)]
    pub fn with_mtu(self, mtu: u16) -> Self {
        Self { mtu, ..self }
    }

    /// No policy may have another than the first.
    #[doc(hidden)]
    pub fn mode(&self) -> Mode {
        self.network.mode()
    }

    #[doc(hidden)]
    pub fn proxy_workers(&self) -> usize {
        self.proxy_workers
    }

    /// Its tables get their memory from whichever thread first fills them.
    pub fn engine<P: FramePool>(&self, worker: usize, pool: P) -> Result<Engine<P>, Error> {
        self.engine_maker(worker)?(pool)
    }

    /// An engine cannot move between threads, but this can.
    pub fn engine_maker<P: FramePool>(
        &self,
        worker: usize,
    ) -> Result<impl FnOnce(P) -> Result<Engine<P>, Error> + Send + use<P>, Error> {
        let published = Arc::clone(&self.published[worker]);
        let worker = Worker::new(worker, self.sizes.workers, self.proxy_workers);
        let sizes = Sizes { workers: worker.count(), ..self.sizes };
        let limiter = self.limits.limiter_for_flows(sizes.tables().flows_per_worker())?;
        let (source, tls_configs, paths) = (self.source, self.certificates.configs(), Arc::clone(&self.paths));
        let (mtu, network, bulletin) = (self.mtu, Arc::clone(&self.network), self.bulletin.clone());
        Ok(move |pool| {
            let cx = Cx { mtu, network, ..Cx::new(worker, &sizes, source, limiter, paths, pool)? };
            Engine::new(cx, &sizes, tls_configs, published, bulletin)
        })
    }

    /// Compiles `policy`. Each engine must adopt one of the updates.
    pub fn update(&mut self, policy: &Policy) -> Result<Vec<Update>, Error> {
        let network = network_for(self.source, policy);
        let certificates = self.certificates.successor(policy, Expiry::Refuse).map_err(Error::Certificate)?;
        let policies = self.limits.update(policy)?;
        (self.certificates, self.network) = (certificates, network);
        let update =
            |limits| Update { limits, tls_configs: self.certificates.configs(), network: Arc::clone(&self.network) };
        Ok(policies.into_iter().map(update).collect())
    }

    /// Call it once they all have.
    pub fn finish_update(&mut self, now: u64) {
        self.limits.finish_update(now);
    }

    /// Takes in what the engines have reported, and returns what should be logged. Call it every 100 ms or so.
    pub fn collect(&mut self, now: u64) -> Vec<LogEvent> {
        let mut notes = self.limits.collect(now);
        notes.extend(self.path_report.review(&self.paths, now.into()).into_iter().map(LogEvent::Complaint));
        notes.extend(self.certificates.server_failures(now.into()).into_iter().map(LogEvent::Complaint));
        if let Some(bulletin) = &self.bulletin {
            notes.extend(self.router_report.review(bulletin, now.into()).into_iter().map(LogEvent::Complaint));
        }
        if now >= self.next_certificate_check {
            self.next_certificate_check = now.saturating_add(CERTIFICATE_CHECK_NS);
            notes.extend(self.certificates.warnings().into_iter().map(LogEvent::Complaint));
        }
        notes
    }

    /// Who is limited, as of the last `collect`.
    pub fn limited(&self, now: u64) -> LimitedList {
        self.limits.limited(now)
    }

    pub fn explain(&self, question: &ExplainQuery, now: u64) -> Result<Explanation, Error> {
        self.limits.explain(question, now)
    }

    #[doc(hidden)]
    pub fn explain_on_vlan(&self, question: &ExplainQuery, vlan: u16, now: u64) -> Result<Explanation, Error> {
        self.limits.explain_on_vlan(question, vlan, now)
    }

    /// See [`LimitsControl::ledger`].
    pub fn ledger(&self, clock: impl Fn() -> u64 + Send + 'static) -> Option<Box<dyn ClusterSync>> {
        self.limits.ledger(clock)
    }

    pub fn secret(&self) -> Secret {
        self.limits.secret()
    }

    /// See [`LimitsControl::budgets`].
    pub fn budgets(&self, lasting: Duration, now: u64) -> Vec<LimitBudgets> {
        self.limits.budgets(lasting, now)
    }

    /// See [`LimitsControl::changed_budgets`].
    #[doc(hidden)]
    pub fn changed_budgets(&self, lasting: Duration, now: u64) -> Vec<LimitBudgets> {
        self.limits.changed_budgets(lasting, now)
    }

    /// See [`LimitsControl::advance`].
    pub fn advance(&self, limits: &[LimitBudgets], age: Duration, now: u64) -> usize {
        self.limits.advance(limits, age, now)
    }

    /// The sum of what the engines last published, with the top clients and one-way paths as of the last `collect`.
    pub fn stats(&self) -> Stats {
        let total = |total| self.published.iter().map(|worker| worker.total(total)).sum::<u64>();
        let gauge = |gauge| self.published.iter().map(|worker| worker.gauge(gauge)).sum::<u64>();
        let [admitted, refused_rate, refused_concurrency, refused_overflow] =
            [Total::Admitted, Total::RefusedRate, Total::RefusedConcurrency, Total::RefusedOverflow].map(total);
        let connections = Connections {
            active: gauge(Gauge::Active),
            attempted: admitted
                + refused_rate
                + refused_concurrency
                + refused_overflow
                + total(Total::RefusedBlocked)
                + total(Total::RefusedNoServer),
            refused_no_server: total(Total::RefusedNoServer),
            refused_blocked: total(Total::RefusedBlocked),
            admitted,
            refused_rate,
            refused_concurrency,
            refused_overflow,
            cookies_issued: total(Total::CookiesIssued),
            cookies_returned: total(Total::CookiesReturned),
            adopted: total(Total::Adopted),
        };
        let [admitted, refused] = [Total::RequestsAdmitted, Total::RequestsRefused].map(total);
        let requests = Requests {
            seen: admitted + refused,
            admitted,
            refused,
            delayed: total(Total::RequestsDelayed),
            script_failures: total(Total::ScriptFailures),
            matched_url_rule: total(Total::MatchedUrlRule),
            refused_by_url_rule: total(Total::RefusedByUrlRule),
        };
        let [packets, bytes_in, bytes_out] = [Total::ClientPackets, Total::BytesIn, Total::BytesOut].map(total);
        let traffic = Traffic { packets, bytes_in, bytes_out };
        let proxy = Proxy {
            clients: gauge(Gauge::ProxyClients),
            servers: gauge(Gauge::ProxyServers),
            full_handshakes: total(Total::FullHandshakes),
            resumed_handshakes: total(Total::ResumedHandshakes),
            failed_handshakes: total(Total::FailedHandshakes),
            server_connections: total(Total::ServerConnections),
            bad_gateways: total(Total::BadGateways),
            gateway_timeouts: total(Total::GatewayTimeouts),
        };
        let mut stats = Stats { connections, requests, proxy, traffic, ..Stats::default() };
        stats.packets.received = total(Total::Received);
        stats.packets.generated = total(Total::Generated);
        stats.packets.sent = total(Total::Sent);
        stats.packets.handed_over = total(Total::HandedOver);
        stats.packets.held = gauge(Gauge::Held);
        stats.tables.flows = gauge(Gauge::Flows);
        stats.tables.max_flows = self.sizes.max_flows as u64;
        stats.tables.flow_overflows = total(Total::FlowOverflows);
        stats.tables.key_overflows = total(Total::KeyOverflows);
        for worker in &self.published {
            for (reason, count) in worker.drops() {
                *stats.packets.dropped.entry(reason.to_owned()).or_default() += count;
            }
            for (notice, count) in worker.notices() {
                *stats.notices.entry(notice.to_owned()).or_default() += count;
            }
            if self.source == Source::Wire {
                let received = worker.total(Total::Received) + worker.total(Total::TakenOver);
                let flows = worker.gauge(Gauge::Flows);
                let (busy_ns, elapsed_ns) = (worker.total(Total::BusyNs), worker.total(Total::ElapsedNs));
                stats.workers.push(WorkerStats { received, flows, busy_ns, elapsed_ns, ..WorkerStats::default() });
            }
        }
        stats.certificates = self.certificates.stats().to_vec();
        stats.one_way_paths = self.path_report.listed().to_vec();
        self.limits.fill_stats(&mut stats);
        stats
    }

    pub fn reset_stats(&mut self) {
        self.published.iter().for_each(|worker| worker.reset());
        self.limits.reset_stats();
    }
}
