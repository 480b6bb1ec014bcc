//! The dataplane as the control side sees it: its start-up settings, and what can be asked of it.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::budgets::{Budgets, LimitBudgets};
use crate::cluster::ClusterSync;
use crate::explain::{ExplainQuery, Explanation, LimitedList};
use crate::policy::{Mode, Policy};
use crate::stats::Stats;

/// The `[dataplane]` table. Changing it takes a restart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// A PCI address, a kernel interface or a DPDK vdev: the first, where a side has several. Only `run` needs the ports.
    pub outside: Option<String>,
    pub inside: Option<String>,
    /// The outside's, then the inside's.
    #[doc(hidden)]
    pub groups: [PortGroup; 2],
    /// One pinned worker each. Empty is one worker, on the last core that the process may use.
    pub cores: Vec<usize>,
    /// One more worker each, for the proxy alone. Empty leaves that to the workers on `cores`.
    pub proxy_cores: Vec<usize>,
    pub max_flows: usize,
    pub max_keys: usize,
    pub hugepages: Hugepages,
    pub idle: Idle,
    pub mbufs: Option<usize>,
    /// The largest IP packet to carry. `None` follows a kernel interface, and is otherwise 1500.
    pub mtu: Option<u16>,
    pub eal_args: Vec<String>,
    /// While one port has no link, hold the other's down.
    pub pass_link_loss: bool,
    /// For the ports of the outside, and of the inside.
    #[doc(hidden)]
    pub links: [LinkSettings; 2],
    #[doc(hidden)]
    pub mode: Mode,
}

impl Settings {
    pub const MAX_WORKERS: usize = 64;
    pub const MAX_MTU: u16 = 16_000;
    /// The most that `max_flows` and `max_keys` may each be.
    pub const MAX_TABLE: usize = 1_000_000_000;

    /// The most ports on one side, as pairs or in a bond.
    pub const MAX_PORTS: usize = 8;

    /// What is wrong with the number of ports on any machine: the key, and the cause and the cure.
    #[doc(hidden)]
    pub fn ports_problem(&self) -> Option<(&'static str, String)> {
        let sides = || ["outside", "inside"].into_iter().zip(&self.groups);
        if let Some((key, _)) = sides().find(|(_, group)| group.others.len() >= Self::MAX_PORTS) {
            return Some((key, format!("too many ports; list at most {}", Self::MAX_PORTS)));
        }
        if let Some((key, _)) = sides().find(|(_, group)| group.pairs() > 1 && self.mode != Mode::Wire) {
            let cure = format!("{key} = {{ bond = [\"eth1\", \"eth2\"], mode = \"lacp\" }}");
            return Some((
                key,
                format!("a list makes pairs of ports, which routed mode lacks; use a bond, as in {cure}"),
            ));
        }
        let [outside, inside] = self.groups.each_ref().map(PortGroup::pairs);
        (self.outside.is_some() && self.inside.is_some() && outside != inside).then(|| {
            let counts = format!("the outside has {outside} and the inside {inside}, with a bond counted as one");
            ("inside", format!("lists make pairs of ports by position, but {counts}; give both sides as many"))
        })
    }

    /// What is wrong with `proxy_cores` on any machine, and the cure.
    #[doc(hidden)]
    pub fn proxy_cores_problem(&self) -> Option<String> {
        if let Some(core) = self.proxy_cores.iter().find(|core| self.cores.contains(core)) {
            return Some(format!("core {core} is in dataplane.cores too; take it out of one of the two lists"));
        }
        (self.cores.len().max(1) + self.proxy_cores.len() > Self::MAX_WORKERS)
            .then(|| format!("too many workers; list at most {} here and in cores together", Self::MAX_WORKERS))
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            outside: None,
            inside: None,
            groups: Default::default(),
            cores: Vec::new(),
            proxy_cores: Vec::new(),
            max_flows: 1_000_000,
            max_keys: 1_000_000,
            hugepages: Hugepages::Auto,
            idle: Idle::Sleep,
            mbufs: None,
            mtu: None,
            eal_args: Vec::new(),
            pass_link_loss: false,
            links: Default::default(),
            mode: Mode::Wire,
        }
    }
}

/// The default leaves a link to its driver.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkSettings {
    pub speed_mbps: Option<u32>,
    /// Autonegotiation is off. There is then a speed.
    pub is_forced: bool,
    pub fec: Option<Fec>,
}

/// Forward error correction.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fec {
    Auto,
    Off,
    BaseR,
    Rs,
}

/// What a side has beyond its first port.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortGroup {
    pub others: Vec<String>,
    /// Without one, each port is paired with the other side's in the same position.
    pub bond: Option<BondMode>,
}

impl PortGroup {
    fn pairs(&self) -> usize {
        if self.bond.is_some() { 1 } else { 1 + self.others.len() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum BondMode {
    Lacp,
    ActiveBackup,
}

impl BondMode {
    /// As the config has it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Lacp => "lacp",
            Self::ActiveBackup => "active-backup",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hugepages {
    Auto,
    On,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Idle {
    Sleep,
    Poll,
}

/// One result of checking the settings against the machine.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub severity: Severity,
    pub message: String,
    /// A shell command, where one puts it right.
    pub fix: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Ok,
    Warning,
    /// The dataplane would not start.
    Error,
}

/// How far the proxy is on its way to a stop. At either step it refuses new connections.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drain {
    /// Connections close once their requests have ended.
    Finish,
    /// All connections are reset, with clients and with servers.
    Reset,
}

/// A running dataplane.
pub trait Dataplane: Send {
    /// Returns once every worker enforces `policy`. After an error the old one stays in force.
    fn apply(&mut self, policy: &Policy) -> Result<(), String>;

    /// The workers' counters, summed.
    fn stats(&mut self) -> Stats;

    /// Clears the totals, and leaves gauges and budgets alone.
    fn reset_stats(&mut self);

    fn limited(&mut self) -> LimitedList;

    /// Spends nothing.
    fn explain(&mut self, query: &ExplainQuery) -> Result<Explanation, String>;

    /// As `explain`, for a client on this VLAN. 0 is untagged.
    #[doc(hidden)]
    fn explain_on_vlan(&mut self, query: &ExplainQuery, _vlan: u16) -> Result<Explanation, String> {
        self.explain(query)
    }

    /// Those that are worth carrying over a restart. A dataplane without meters has none.
    fn budgets(&mut self) -> Budgets {
        Budgets { taken_at: SystemTime::now(), secret: Default::default(), limits: Vec::new() }
    }

    /// Those of the long ones that have changed since the last call.
    #[doc(hidden)]
    fn changed_budgets(&mut self) -> Vec<LimitBudgets> {
        Vec::new()
    }

    /// `None` unless it was started with a policy that is shared.
    fn ledger(&mut self) -> Option<Box<dyn ClusterSync>> {
        None
    }

    /// Begins that step, and leaves inline traffic alone. `stats` shows what is still open. There is no way back.
    #[doc(hidden)]
    fn drain(&mut self, _step: Drain) {}

    /// Periodic work that must not run on a worker. Called about ten times a second.
    /// An error means that the dataplane has failed and the process must end.
    fn tick(&mut self) -> Result<(), String>;
}
