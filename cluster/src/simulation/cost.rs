//! What 100,000 active clients on three nodes cost Redis, for `docs/cluster.md`.

use ratewall_shared::sync::lock;

use super::{Cluster, rule};

const CLIENTS: usize = 100_000;
const SECONDS: u64 = 2;

/// Script calls, the commands inside them, keys reported, and Redis's seconds of CPU, so far.
fn totals(cluster: &Cluster) -> [f64; 4] {
    let url = format!("unix://{}", cluster.redis.directory.path().join("redis.sock").display());
    let mut connection = redis::Client::open(url).unwrap().get_connection().unwrap();
    let info: String = redis::cmd("INFO").arg("all").query(&mut connection).unwrap();
    let sum = |prefix: &str| -> f64 {
        let values = info.lines().filter(|line| line.starts_with(prefix)).filter_map(|line| line.split_once(':'));
        values
            .map(|(_, value)| value.trim_start_matches("calls=").split(',').next().unwrap().parse::<f64>().unwrap())
            .sum()
    };
    // Each exchange has one HSETNX. The other scripts set the virtual clock, with one command each.
    let (calls, scripts) = (sum("cmdstat_hsetnx:"), sum("cmdstat_evalsha:"));
    let commands = sum("cmdstat_") - scripts - (scripts - calls);
    [calls, commands, cluster.reports as f64, sum("used_cpu_sys:") + sum("used_cpu_user:")]
}

#[test]
#[ignore = "a measurement"]
fn of_a_hundred_thousand_clients() {
    let (fast, slow) = ("[client]\nconnections_per_second = 20".to_owned(), rule("rate = '1000/day'\nkey = '$ip'"));
    // With the connections in each millisecond: of all clients in turn, and of the first 1%.
    for (what, policy, light, heavy) in [
        ("20/s, each at 1/s", &fast, 100, 0),
        ("20/s, and 1% at 60/s", &fast, 100, 60),
        ("1000/day, each at 1 in 10 s", &slow, 10, 0),
    ] {
        let mut cluster = Cluster::with_keys(3, 2 * CLIENTS, policy);
        let mut turns = [0, 0];
        let mut traffic = |cluster: &mut Cluster| {
            for (turn, (count, clients)) in turns.iter_mut().zip([(light, CLIENTS), (heavy, CLIENTS / 100)]) {
                for _ in 0..count {
                    *turn += 1;
                    // Neither number of clients divides by three, so each client goes from node to node.
                    cluster.passes(*turn % 3, (*turn % clients) as u32);
                }
            }
        };
        cluster.run(2_000, &mut traffic);
        let before = totals(&cluster);
        cluster.run(1_000 * SECONDS, &mut traffic);
        let after = totals(&cluster);
        let [calls, commands, reports, cpu] = [0, 1, 2, 3].map(|at| (after[at] - before[at]) / SECONDS as f64);
        let followed = lock(&cluster.nodes[0].sync).followed_keys();
        println!(
            "{what}: {calls:.0} calls/s, {commands:.0} commands/s, {reports:.0} reports/s, {:.1}% of a core, \
             {followed} keys followed on a node",
            100.0 * cpu
        );
        assert_eq!(reports > 0.0, heavy > 0 || *policy == slow, "{what}");
    }
}
