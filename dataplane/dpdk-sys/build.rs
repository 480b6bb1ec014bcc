//! Generates the bindings, and compiles wrappers for DPDK's static inline functions.

use std::path::PathBuf;
use std::process::{Command, exit};
use std::{env, panic};

const OLDEST_DPDK: &str = "22.11";
const INSTALL: &str = "On Debian or Ubuntu, run scripts/setup, or:\n    \
    sudo apt-get install --no-install-recommends dpdk libdpdk-dev libclang-dev clang pkg-config\n\
    For a DPDK built from source, add the directory of its libdpdk.pc to PKG_CONFIG_PATH.";

const FUNCTIONS: &[&str] = &[
    "rw_(errno|link)",
    "rte_eth_dev_set_link_(up|down)",
    "rte_(eal_init|dev_probe|strerror|thread_register|thread_unregister)",
    "rte_eth_dev_(get_port_by_name|info_get|socket_id|configure)",
    "rte_eth_dev_(rss_reta_update|rss_hash_conf_get|start|stop|close)",
    "rte_eth_(rx_queue_setup|tx_queue_setup|rx_burst|tx_burst|stats_get)",
    "rte_eth_(promiscuous|allmulticast)_enable",
    "rte_eth_dev_(callback_register|flow_ctrl_get|flow_ctrl_set|set_mtu|get_name_by_port)",
    "rte_eth_(find_next|macaddr_get|speed_bitflag|fec_get_capability|fec_set|xstats_get|xstats_get_names)",
    "rte_dev_name",
    "rte_mempool_(create_empty|set_ops_byname|populate_default|obj_iter|in_use_count|free)",
    "rte_mbuf_best_mempool_ops",
    "rte_pktmbuf_(pool_init|init|alloc|free|free_bulk)",
];

fn main() {
    if let Err(problem) = build() {
        eprintln!("{problem}\n\nratewall needs DPDK {OLDEST_DPDK} or later, and clang. {INSTALL}");
        exit(1);
    }
}

fn build() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=wrapper.h");
    let mut libdpdk = pkg_config::Config::new();
    libdpdk.atleast_version(OLDEST_DPDK).cargo_metadata(false).probe("libdpdk")?;
    let flags = compiler_flags()?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let header = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?).join("wrapper.h");

    // bindgen panics when it finds no libclang.
    let bindings = panic::catch_unwind(|| {
        bindgen::builder()
            .header(header.to_string_lossy())
            .clang_args(&flags)
            .allowlist_function(FUNCTIONS.join("|"))
            .allowlist_var("RW_.*")
            .opaque_type("rte_(mbuf|mempool|device)")
            .wrap_static_fns(true)
            .wrap_static_fns_path(out.join("inlines"))
            .prepend_enum_name(false)
            .derive_default(true)
            .generate_comments(false)
            .generate()
    });
    bindings.map_err(|_| "bindgen could not run.")??.write_to_file(out.join("bindings.rs"))?;

    let mut inlines = cc::Build::new();
    for flag in &flags {
        inlines.flag(flag);
    }
    inlines.file(out.join("inlines.c")).opt_level(3).warnings(false).try_compile("dpdk_inlines")?;

    // Only now, so that the linker meets DPDK's libraries after the wrappers that need them.
    libdpdk.cargo_metadata(true).probe("libdpdk")?;
    Ok(())
}

/// The pkg-config crate drops `-march`, without which DPDK's headers do not compile.
fn compiler_flags() -> std::io::Result<Vec<String>> {
    let program = env::var_os("PKG_CONFIG").unwrap_or_else(|| "pkg-config".into());
    let output = Command::new(program).args(["--cflags", "libdpdk"]).output()?;
    Ok(String::from_utf8_lossy(&output.stdout).split_whitespace().map(String::from).collect())
}
