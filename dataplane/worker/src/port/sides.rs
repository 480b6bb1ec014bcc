//! Making the engine's two sides of the ports, and the control thread's view of them all.

mod end;

use std::sync::Arc;
use std::time::Instant;

use ratewall_dpdk::Mempool;
use ratewall_engine::Side;
use ratewall_shared::dataplane::BondMode;
use ratewall_shared::stats::PortStats;

use self::end::End;
use super::bond::{Bond, SharedBond};
use super::group::Group;
use super::links::{LinkAction, LinkPropagation};
use super::pairs::{Pairs, SharedPairs};
use super::{LivePort, PortMonitor};

pub(crate) struct StartedPort {
    pub(crate) name: String,
    /// One for each worker.
    pub(crate) shares: Vec<LivePort>,
    pub(crate) monitor: PortMonitor,
}

pub(crate) struct SidePorts {
    /// None on the inside of a one-arm box.
    pub(crate) ports: Vec<StartedPort>,
    pub(crate) bond: Option<BondMode>,
}

struct Pair {
    /// By side. A one-arm box has one.
    ends: Vec<End>,
    /// Under `pass_link_loss`.
    propagation: Option<LinkPropagation>,
}

pub(crate) struct Ports {
    pairs: Vec<Pair>,
    /// Where there are several.
    shared: Option<Arc<SharedPairs>>,
    started: Instant,
}

impl Ports {
    /// Also returns the outside and the inside of each of `workers`.
    pub(crate) fn new(
        sides: [SidePorts; 2],
        workers: usize,
        pool: Mempool,
        pass_link_loss: bool,
    ) -> Result<(Self, Vec<[LivePort; 2]>), String> {
        let has_pairs = sides.iter().any(|side| side.bond.is_none() && side.ports.len() > 1);
        let shared = has_pairs.then(Arc::<SharedPairs>::default);
        let [outside, inside] = sides;
        let (outside_ends, outside) = join(Side::Outside, outside, workers, pool, shared.as_ref());
        let (inside_ends, inside) = join(Side::Inside, inside, workers, pool, shared.as_ref());
        let mut inside_ends = inside_ends.into_iter();
        let pairs = outside_ends.into_iter().map(|outside| {
            let ends: Vec<_> = [outside].into_iter().chain(inside_ends.next()).collect();
            Pair { propagation: (pass_link_loss && ends.len() == 2).then(LinkPropagation::new), ends }
        });
        let mut ports = Self { pairs: pairs.collect(), shared, started: Instant::now() };
        ports.reset_stats();
        ports.tick()?;
        ports.ends().for_each(|end| end.log_if_unlinked());
        Ok((ports, outside.into_iter().zip(inside).map(<[_; 2]>::from).collect()))
    }

    fn ends(&mut self) -> impl Iterator<Item = &mut End> {
        self.pairs.iter_mut().flat_map(|pair| &mut pair.ends)
    }

    /// An error means that no way through is left until a restart.
    pub(crate) fn tick(&mut self) -> Result<(), String> {
        let faults: Vec<_> = self.ends().flat_map(End::follow_links).collect();
        for fault in faults {
            if self.pairs.iter().all(|pair| pair.ends.iter().any(End::has_failed)) {
                return Err(fault);
            }
            tracing::error!("{fault}. Until then the other ports carry the traffic");
        }
        for Pair { ends, propagation } in &mut self.pairs {
            let Some(propagation) = propagation else { continue };
            match propagation.observe([ends[0].is_up(), ends[1].is_up()], self.started.elapsed()) {
                Some(LinkAction::Hold(side)) => ends[side].hold(),
                Some(LinkAction::Release(side)) => ends[side].release()?,
                None => {}
            }
        }
        for (side, links) in self.shared.iter().flat_map(|shared| shared.links.iter().enumerate()) {
            links.set(self.pairs.iter().map(|pair| pair.ends[side].is_up()).collect());
        }
        Ok(())
    }

    pub(crate) fn stats(&mut self) -> Vec<PortStats> {
        self.ends().map(End::stats).collect()
    }

    /// Completes what `stats` gave.
    pub(crate) fn add_xstats(&mut self, stats: &mut [PortStats]) {
        self.ends().zip(stats).for_each(|(end, stats)| end.add_xstats(stats));
    }

    pub(crate) fn reset_stats(&mut self) {
        self.ends().for_each(End::reset_stats);
    }
}

/// One side's end of each pair, and each worker's share of the side.
fn join(
    side: Side,
    SidePorts { ports, bond }: SidePorts,
    workers: usize,
    pool: Mempool,
    pairs: Option<&Arc<SharedPairs>>,
) -> (Vec<End>, Vec<LivePort>) {
    let (monitors, mut shares): (Vec<_>, Vec<_>) =
        ports.into_iter().map(|port| ((port.name, port.monitor), port.shares.into_iter())).unzip();
    let bond = bond.map(|mode| Arc::new(SharedBond::new(mode, monitors.len())));
    let shares = (0..workers).map(|worker| {
        let mut ports: Vec<_> = shares.iter_mut().filter_map(Iterator::next).collect();
        match (bond.clone(), pairs.cloned()) {
            (Some(bond), _) => LivePort::Bond(Box::new(Bond::new(Group::new(ports, pool), bond, worker == 0))),
            (None, Some(pairs)) => LivePort::Pairs(Box::new(Pairs::new(Group::new(ports, pool), side, pairs))),
            (None, None) => ports.pop().unwrap_or(LivePort::Absent),
        }
    });
    let shares = shares.collect();
    let ends = match bond {
        Some(bond) => vec![End::bond(side, monitors, bond)],
        None => monitors.into_iter().zip(1..).map(|(port, pair)| End::port(side, pairs.map(|_| pair), port)).collect(),
    };
    (ends, shares)
}
