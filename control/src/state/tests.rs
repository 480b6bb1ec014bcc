use std::collections::BTreeMap;

use ratewall_shared::budgets::{Budget, BudgetKey, LimitBudgets};
use ratewall_shared::config::Config;
use ratewall_shared::policy::Count;
use tempfile::TempDir;

use super::*;

const HOUR: Duration = Duration::from_secs(3_600);

fn state(hour: u32, blocks: &[(&str, u32)], spent: impl IntoIterator<Item = (u64, f64)>) -> State {
    let budget = |(key, spent)| Budget { key: BudgetKey::Digest(key), spent, blocked: Duration::ZERO, interval: None };
    let limit =
        LimitBudgets { name: "daily".into(), count: Count::Requests, budgets: spent.into_iter().map(budget).collect() };
    let limits = Some(limit).into_iter().filter(|limit| !limit.budgets.is_empty()).collect();
    State {
        blocks: blocks.iter().map(|(network, hours)| (network.parse().unwrap(), HOUR * *hours)).collect(),
        budgets: Budgets { taken_at: SystemTime::UNIX_EPOCH + HOUR * hour, secret: [1, 2], limits },
    }
}

struct Disk(TempDir);

impl Disk {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("state")
    }

    fn open(&self) -> (StateStore, Option<State>) {
        let config = Config::parse("[[rule]]\nname = 'daily'\nkey = '$ip'\nrate = '24/day'", Path::new("")).unwrap();
        let (store, state) = open(&StateFile::At(self.path()), Path::new(""), &config.policy);
        (store.unwrap(), state)
    }

    /// The blocks with their hours left, and what each key has spent.
    fn read(&self) -> (Vec<(String, u64)>, Vec<f64>) {
        let State { blocks, budgets } = self.open().1.unwrap();
        let budgets = budgets.limits.iter().flat_map(|limit| &limit.budgets);
        let spent: BTreeMap<_, _> = budgets.map(|budget| (format!("{:?}", budget.key), budget.spent.round())).collect();
        let blocks = blocks.iter().map(|(network, left)| (network.to_string(), left.as_secs() / 3_600));
        (blocks.collect(), spent.into_values().collect())
    }

    fn len(&self) -> u64 {
        fs::metadata(self.path()).unwrap().len()
    }
}

/// A snapshot and two changes, as in the fixture.
fn history(disk: &Disk) -> [u64; 3] {
    let mut store = disk.open().0;
    let first = || state(0, &[("10.0.0.1/32", 9), ("10.0.0.2/32", 9)], [(1, 10.0), (2, 10.0)]);
    store.save(|| Some(first()), first).unwrap();
    let mut lengths = [disk.len(); 3];
    let changes = [state(1, &[("10.0.0.2/32", 0)], [(2, 20.0)]), state(3, &[("10.0.0.3/32", 1)], [(3, 5.0)])];
    for (change, length) in changes.into_iter().zip(&mut lengths[1..]) {
        store.save(|| Some(change), || panic!("a change needs no snapshot")).unwrap();
        *length = disk.len();
    }
    lengths
}

#[test]
fn the_last_word_on_each_key_holds_less_what_has_refilled_since() {
    let disk = Disk::new();
    history(&disk);
    let fixture = include_str!("../../../tests/fixtures/version-1-with-changes.state");
    assert_eq!(fs::read_to_string(disk.path()).unwrap(), fixture);
    assert_eq!(disk.read(), (vec![("10.0.0.1/32".into(), 6), ("10.0.0.3/32".into(), 1)], vec![7.0, 18.0, 5.0]));
}

#[test]
fn a_torn_or_damaged_change_costs_only_itself() {
    let disk = Disk::new();
    let [snapshot, second, third] = history(&disk).map(|length| length as usize);
    let whole = fs::read(disk.path()).unwrap();
    for length in second..third {
        // A power cut can also leave the file long enough, and its end unwritten.
        for padded in [length, third] {
            let mut torn = whole[..length].to_vec();
            torn.resize(padded, 0);
            fs::write(disk.path(), torn).unwrap();
            assert_eq!(disk.read(), (vec![("10.0.0.1/32".into(), 8)], vec![9.0, 20.0]), "at {length}");
        }
    }
    let change = || state(4, &[("10.0.0.4/32", 1)], []);
    disk.open().0.save(|| Some(change()), change).unwrap();
    assert_eq!(disk.read().0, [("10.0.0.4/32".into(), 1)], "nothing is appended to a torn end");

    let mut damaged = whole;
    damaged[snapshot + 100] ^= 1;
    fs::write(disk.path(), damaged).unwrap();
    assert_eq!(disk.read().1, [7.0, 7.0, 5.0]);
}

#[test]
fn writes_follow_the_changes_and_not_the_idle_keys_and_the_file_stays_bounded() {
    let disk = Disk::new();
    let (mut store, mut snapshots) = (disk.open().0, 0);
    let keys = |count| state(0, &[], (0..count).map(|key| (key, 1.0)));
    store.save(|| Some(keys(0)), || panic!("nothing has changed")).unwrap();
    assert!(!disk.path().exists());
    store.save(|| Some(keys(1)), || keys(30_000)).unwrap();
    let snapshot = disk.len();
    store.save(|| Some(keys(1)), || panic!("a change needs no snapshot")).unwrap();
    assert!(snapshot > LEAST_ROOM && disk.len() - snapshot < 300);
    for _ in 0..25 {
        let count = || {
            snapshots += 1;
            keys(30_000)
        };
        store.save(|| Some(keys(3_000)), count).unwrap();
        assert!(disk.len() <= 2 * snapshot);
    }
    assert_eq!(snapshots, 2);
}

#[test]
fn a_save_that_was_cut_short_or_a_file_that_has_gone_is_made_up_for() {
    let disk = Disk::new();
    let (mut store, whole) = (disk.open().0, |spent| state(0, &[], [(1, spent)]));
    store.save(|| Some(whole(1.0)), || whole(1.0)).unwrap();
    fs::remove_file(disk.path()).unwrap();
    store.save(|| Some(state(0, &[], [(2, 9.0)])), || whole(2.0)).unwrap();
    assert_eq!(disk.read().1, [2.0]);

    let cut_short = std::panic::AssertUnwindSafe(|| store.save(|| panic!("on purpose"), || whole(2.0)));
    assert!(std::panic::catch_unwind(cut_short).is_err());
    store.save(|| Some(state(0, &[], [])), || whole(3.0)).unwrap();
    assert_eq!(disk.read().1, [3.0]);
}
