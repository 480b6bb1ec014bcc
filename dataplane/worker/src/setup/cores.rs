//! Which cores run workers, and which are left for everything else.

use std::{fmt, thread};

use core_affinity::CoreId;
use ratewall_shared::dataplane::Settings;

use super::findings::Findings;
use super::machine::Machine;
use super::pci::Nic;
use crate::Error;

/// The size of the C library's CPU set.
const MAX_CORES: usize = 1024;

#[derive(Debug)]
pub(super) struct Cores {
    pub(super) workers: Vec<usize>,
    pub(super) proxy: Vec<usize>,
    pub(super) control: Vec<usize>,
}

impl fmt::Display for Cores {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "workers on cores {:?}", self.workers)?;
        if self.proxy.is_empty() { Ok(()) } else { write!(f, ", the proxy on cores {:?}", self.proxy) }
    }
}

impl Cores {
    pub(super) fn choose(settings: &Settings) -> Result<Self, Error> {
        let Settings { cores: asked, proxy_cores, .. } = settings;
        if asked.len() > Settings::MAX_WORKERS {
            let problem = format!("{} workers, of at most {}", asked.len(), Settings::MAX_WORKERS);
            return Err(Error::setting("cores", problem));
        }
        if let Some(problem) = settings.proxy_cores_problem() {
            return Err(Error::setting("proxy_cores", problem));
        }
        // Isolated cores are outside our affinity and yet usable, so only trying tells.
        let usable = usable_cores();
        for (key, cores) in [("cores", asked), ("proxy_cores", proxy_cores)] {
            if let Some(core) = cores.iter().find(|core| !usable.contains(core)) {
                let problem = format!(
                    "core {core} does not exist, is offline, or is outside this process's cpuset. \
                     The usable cores are {usable:?}: choose among them (lscpu -e describes them)"
                );
                return Err(Error::setting(key, problem));
            }
        }
        let ours = core_affinity::get_core_ids().unwrap_or_default();
        Self::share(asked, proxy_cores, ours.into_iter().map(|core| core.id).collect())
    }

    /// By worker.
    pub(super) fn all(&self) -> impl Iterator<Item = usize> {
        self.workers.iter().chain(&self.proxy).copied()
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
            for (key, cores) in [("cores", &self.workers), ("proxy_cores", &self.proxy)] {
                let far: Vec<_> = cores.iter().filter(|&&core| !is_listed(core, &list)).collect();
                if !far.is_empty() {
                    let problem =
                        format!("{far:?} are not on the NIC's NUMA node, which is slower. Choose among {list}");
                    findings.warn("cores", Error::setting(key, problem));
                }
            }
        }
        if findings.0.len() == before {
            findings.ok("cores", self.to_string());
        }
    }

    /// Two hyperthreads of one core do little more than one.
    pub(super) fn check_siblings(&self, machine: &Machine, findings: &mut Findings) {
        let with_sibling = |core: usize| {
            let list = machine.text(&format!("sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list"))?;
            Some((core, self.all().find(|&other| other != core && is_listed(other, &list))?))
        };
        if let Some((first, second)) = self.workers.iter().copied().find_map(with_sibling) {
            let problem = format!(
                "{first} and {second} are hyperthreads of one core, so their workers slow each other. If there are \
                 enough, choose ones that differ in the CORE column of lscpu -e"
            );
            findings.warn("cores", Error::setting("cores", problem));
        }
    }

    fn share(asked: &[usize], proxy: &[usize], ours: Vec<usize>) -> Result<Self, Error> {
        let workers = match (asked, ours.iter().rfind(|core| !proxy.contains(core))) {
            _ if ours.is_empty() => return Err(Error::new("could not read this process's CPU affinity")),
            ([], None) => {
                let problem = "these leave no core to forward on. Take one out, or name another in dataplane.cores";
                return Err(Error::setting("proxy_cores", problem));
            }
            ([], Some(&last)) => vec![last],
            _ => asked.to_vec(),
        };
        let without = |taken: &[usize], cores: &[usize]| -> Option<Vec<usize>> {
            Some(cores.iter().copied().filter(|core| !taken.contains(core)).collect::<Vec<_>>())
                .filter(|left| !left.is_empty())
        };
        // With no core to itself, control had better delay the proxy than the wire.
        let off_the_wire = without(&workers, &ours).unwrap_or(ours);
        let control = without(proxy, &off_the_wire).unwrap_or(off_the_wire);
        Ok(Self { workers, proxy: proxy.to_vec(), control })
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
        let cores = Cores::share(asked, &[], ours.to_vec()).unwrap();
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
    fn the_proxy_keeps_its_cores_unless_control_has_no_other() {
        let share =
            |proxy: &[usize], ours: &[usize]| Cores::share(&[], proxy, ours.to_vec()).map(|c| (c.workers, c.control));
        assert_eq!(share(&[2], &[0, 1, 2]).unwrap(), (vec![1], vec![0]));
        assert_eq!(share(&[0], &[0, 1]).unwrap(), (vec![1], vec![0]));
        assert!(share(&[0, 1], &[0, 1]).unwrap_err().to_string().contains("no core to forward on"));
    }

    #[test]
    fn workers_on_hyperthreads_of_one_core_get_a_warning() {
        let root = tempfile::TempDir::new().unwrap();
        let topology = root.path().join("sys/devices/system/cpu/cpu2/topology");
        std::fs::create_dir_all(&topology).unwrap();
        std::fs::write(topology.join("thread_siblings_list"), "2,10\n").unwrap();
        let warnings = |workers: &[usize], proxy: &[usize]| {
            let mut findings = Findings::default();
            Cores::share(workers, proxy, vec![0]).unwrap().check_siblings(&Machine::at(root.path()), &mut findings);
            findings.0.len()
        };
        assert_eq!([warnings(&[2, 10], &[]), warnings(&[2], &[10]), warnings(&[2, 2, 3], &[])], [1, 1, 0]);
    }

    #[test]
    fn a_core_that_does_not_exist_is_named_beside_those_that_do() {
        for (key, cores, proxy_cores) in [("cores", vec![99_999], vec![]), ("proxy_cores", vec![], vec![99_999])] {
            let message =
                Cores::choose(&Settings { cores, proxy_cores, ..Settings::default() }).unwrap_err().to_string();
            assert!(
                message.starts_with(&format!("dataplane.{key}: core 99999")) && message.contains("usable cores are [")
            );
        }
    }
}
