//! Which cores run workers, and which are left for everything else.

use std::thread;

use core_affinity::CoreId;
use ratewall_shared::dataplane::Settings;

use super::findings::Findings;
use super::pci::Nic;
use crate::Error;

/// The size of the C library's CPU set.
const MAX_CORES: usize = 1024;

#[derive(Debug)]
pub(super) struct Cores {
    pub(super) workers: Vec<usize>,
    pub(super) control: Vec<usize>,
}

impl Cores {
    pub(super) fn choose(asked: &[usize]) -> Result<Self, Error> {
        if asked.len() > Settings::MAX_WORKERS {
            let problem = format!("{} workers, of at most {}", asked.len(), Settings::MAX_WORKERS);
            return Err(Error::setting("cores", problem));
        }
        // Isolated cores are outside our affinity and yet usable, so only trying tells.
        let usable = usable_cores();
        if let Some(core) = asked.iter().find(|core| !usable.contains(core)) {
            return Err(Error::setting(
                "cores",
                format!(
                    "core {core} does not exist, is offline, or is outside this process's cpuset. \
                     The usable cores are {usable:?}: choose among them (lscpu -e describes them)"
                ),
            ));
        }
        let ours = core_affinity::get_core_ids().unwrap_or_default();
        Self::share(asked, ours.into_iter().map(|core| core.id).collect())
    }

    /// A worker on another NUMA node than its NIC reads every packet across the processors' link.
    pub(super) fn check_nearness(&self, nics: &[Nic<'_>], findings: &mut Findings) {
        let (before, nodes) = (findings.0.len(), nics.iter().filter_map(Nic::node).collect::<Vec<_>>());
        if let [first, second] = nodes[..]
            && first != second
        {
            let problem = format!(
                "the NICs are on NUMA nodes {first} and {second}, so every packet crosses between them, which is \
                 slower. Use two ports of one card, or move a card"
            );
            return findings.warn("cores", Error::new(problem));
        }
        let mut lists: Vec<String> = nics.iter().filter_map(Nic::local_cores).collect();
        lists.dedup();
        for list in lists {
            let far: Vec<_> = self.workers.iter().filter(|&&core| !is_listed(core, &list)).collect();
            if !far.is_empty() {
                let problem = format!("{far:?} are not on the NIC's NUMA node, which is slower. Choose among {list}");
                findings.warn("cores", Error::setting("cores", problem));
            }
        }
        if findings.0.len() == before {
            findings.ok("cores", format!("workers on cores {:?}", self.workers));
        }
    }

    fn share(asked: &[usize], ours: Vec<usize>) -> Result<Self, Error> {
        let workers = match (asked, ours.last()) {
            (_, None) => return Err(Error::new("could not read this process's CPU affinity")),
            ([], Some(&last)) => vec![last],
            _ => asked.to_vec(),
        };
        let free: Vec<usize> = ours.iter().copied().filter(|c| !workers.contains(c)).collect();
        Ok(Self { workers, control: if free.is_empty() { ours } else { free } })
    }
}

/// `list` is as the kernel writes it: "0-3,8".
fn is_listed(core: usize, list: &str) -> bool {
    let mut ranges = list.split(',').map(|range| range.split_once('-').unwrap_or((range, range)));
    ranges.any(|(first, last)| {
        first.parse().is_ok_and(|n: usize| n <= core) && last.parse().is_ok_and(|n: usize| core <= n)
    })
}

fn usable_cores() -> Vec<usize> {
    let try_each = || (0..MAX_CORES).filter(|&id| core_affinity::set_for_current(CoreId { id }));
    thread::spawn(move || try_each().collect()).join().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(asked: &[usize], ours: &[usize]) -> (Vec<usize>, Vec<usize>) {
        let cores = Cores::share(asked, ours.to_vec()).unwrap();
        (cores.workers, cores.control)
    }

    #[test]
    fn control_keeps_off_the_workers_cores_while_another_is_free() {
        assert_eq!(share(&[], &[0, 1, 2]), (vec![2], vec![0, 1]));
        assert_eq!(share(&[0, 0], &[0, 1]), (vec![0, 0], vec![1]));
        assert_eq!(share(&[0, 1], &[0, 1]), (vec![0, 1], vec![0, 1]));
        assert_eq!(share(&[6, 7], &[0, 1]), (vec![6, 7], vec![0, 1]));
    }

    #[test]
    fn a_core_that_does_not_exist_is_named_beside_those_that_do() {
        let message = Cores::choose(&[99_999]).unwrap_err().to_string();
        assert!(message.contains("core 99999") && message.contains("usable cores are ["));
    }
}
