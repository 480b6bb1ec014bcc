//! End-to-end tests: the real binary on DPDK, between kernel TCP clients and nginx.
//!
//! They make network namespaces, so they need root or a user namespace; `scripts/test` sees to that.

#![allow(clippy::unwrap_used, reason = "a panic in the harness is a failed test")]

/// Makes a test on one worker and a test on two of each `fn(workers: usize)`.
macro_rules! on_one_and_two_workers {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn one_worker() {
                super::$test(1);
            }

            #[test]
            fn two_workers() {
                super::$test(2);
            }
        }
    )+};
}

mod actions;
mod api_access;
mod bandwidth;
mod blocks;
mod cluster;
mod connections;
mod cookies;
mod delay;
mod doctor;
mod failures;
mod faults;
mod floods;
mod frames;
mod harness;
mod insight;
mod kemp_client;
mod kemp_commands;
mod lifecycle;
mod links;
mod live_changes;
mod load_generators;
mod nic_script;
mod pool_changes;
mod pool_forwarding;
mod pool_health;
mod pool_limits;
mod pool_scheduling;
mod proxy_hogs;
mod proxy_limits;
mod proxy_servers;
mod proxy_tls;
mod proxy_transfers;
mod refusals;
mod requests;
mod server_names;
mod slow_requests;
mod state;
mod transparency;
mod udp;
