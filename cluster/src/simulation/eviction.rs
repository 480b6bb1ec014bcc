//! Learning the eviction policy from a Redis that refuses some questions.

use super::Redis;
use crate::Eviction;

#[test]
fn either_info_or_config_tells_the_policy() {
    let redis = Redis::start();
    let mut store = redis.connect();
    let url = format!("unix://{}", redis.directory.path().join("redis.sock").display());
    let mut admin = redis::Client::open(url).unwrap().get_connection().unwrap();
    assert_eq!(store.eviction(), Ok(Eviction::Never));
    let evicts = Eviction::Possible("volatile-ttl".to_owned());
    for (order, expected) in [
        ("CONFIG SET maxmemory-policy volatile-ttl", &evicts),
        ("ACL SETUSER default -config", &evicts),
        ("ACL SETUSER default -info", &Eviction::Unknown),
        ("ACL SETUSER default +config", &evicts),
    ] {
        redis::Cmd::new().arg(order.split(' ').collect::<Vec<_>>()).exec(&mut admin).unwrap();
        assert_eq!(store.eviction().as_ref(), Ok(expected), "{order}");
    }
}
