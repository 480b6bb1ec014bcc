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

mod cluster;
mod harness;

mod api {
    mod access;
    mod kemp_client;
    mod kemp_commands;
    mod kemp_settings;
}

mod floods {
    mod cookies;
    mod good_clients;
    mod slow_requests;
}

mod limits {
    mod actions;
    mod bandwidth;
    mod blocks;
    mod connections;
    mod delay;
    mod explain;
    mod failures;
    mod pings;
    mod refusals;
    mod requests;
    mod server_names;
    mod udp;
}

mod operations {
    mod doctor;
    mod faults;
    mod lifecycle;
    mod live_changes;
    mod state;
}

mod pools {
    mod changes;
    mod forwarding;
    mod health;
    mod limits;
    mod scheduling;
    mod source_nat;
}

mod ports {
    mod bonds;
    mod frames;
    mod links;
    mod one_way;
    mod pairs;
    mod routed;
    mod transparency;
}

mod proxy {
    mod drain;
    mod grpc;
    mod hogs;
    mod limits;
    mod messages;
    mod paths;
    mod servers;
    mod tls;
    mod to_servers;
    mod transfers;
}

mod tools {
    mod haproxy;
    mod load_generators;
    mod nic_script;
}
