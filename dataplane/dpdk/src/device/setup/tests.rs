//! The devices are modelled on what DPDK's drivers report. None was read from hardware.

use super::*;

/// `RTE_ETH_RSS_*`: IPv4 and IPv6, their TCP and UDP, fragments and others, then some that we never ask for.
const IP: u64 = 1 << 2 | 1 << 8;
const L4: u64 = 1 << 4 | 1 << 5 | 1 << 10 | 1 << 11;
const OTHER: u64 = 1 << 3 | 1 << 7 | 1 << 9 | 1 << 13;
const SCTP_AND_L2: u64 = 1 << 6 | 1 << 12 | 1 << 14;
const ONE_SIDE_ONLY: u64 = 0xf << 60;
/// `RTE_ETH_RX_OFFLOAD_*`: the checksums, with VLAN stripping and LRO, which would change frames.
const OFFLOADS: u64 = sys::RW_RX_OFFLOAD_CHECKSUM | 1 | 1 << 4;

/// The driver, queues, key length, table size, hash types, most descriptors to receive and send, and longest frame.
struct Model(&'static str, u16, u8, u16, u64, [u16; 2], u32);

const IXGBE: Model = Model("net_ixgbe", 128, 40, 128, IP | L4, [4096, 4096], 15_872);
const X550: Model = Model("net_ixgbe", 128, 40, 512, IP | L4, [4096, 4096], 15_872);
const IXGBE_VF: Model = Model("net_ixgbe_vf", 4, 40, 0, IP | L4, [4096, 4096], 9728);
const I40E: Model = Model("net_i40e", 320, 52, 512, L4 | OTHER | SCTP_AND_L2, [4096, 4096], 9728);
const ICE: Model = Model("net_ice", 64, 52, 512, IP | L4 | OTHER | SCTP_AND_L2, [4096, 4096], 9728);
const IAVF: Model = Model("net_iavf", 256, 52, 64, IP | L4 | OTHER, [4096, 4096], 9728);
const MLX5: Model = Model("mlx5_pci", 1024, 40, 512, IP | L4 | OTHER | ONE_SIDE_ONLY, [65_535, 65_535], 65_536);
const VIRTIO: Model = Model("net_virtio", 2, 0, 0, 0, [32_768, 32_768], 9728);
const VIRTIO_RSS: Model = Model("net_virtio", 8, 40, 128, IP | L4, [32_768, 32_768], 9728);
const ENA: Model = Model("net_ena", 8, 40, 128, L4, [8192, 1024], 9234);
const E1000: Model = Model("net_e1000_em", 2, 0, 0, 0, [4096, 4096], 1518);
const VMXNET3: Model = Model("net_vmxnet3", 16, 40, 0, IP | 1 << 4 | 1 << 10, [4096, 4096], 16_384);

fn info(&Model(_, queues, key, table, types, [rx, tx], frame): &Model) -> sys::rte_eth_dev_info {
    let limits = |nb_max| sys::rte_eth_desc_lim { nb_max, nb_min: 64, nb_align: 32, ..Default::default() };
    sys::rte_eth_dev_info {
        max_rx_queues: queues,
        max_tx_queues: queues,
        hash_key_size: key,
        reta_size: table,
        flow_type_rss_offloads: types,
        rx_desc_lim: limits(rx),
        tx_desc_lim: limits(tx),
        max_rx_pktlen: frame,
        min_mtu: 68,
        max_mtu: u16::MAX,
        rx_offload_capa: OFFLOADS,
        ..Default::default()
    }
}

fn config(queues: usize) -> PortConfig {
    let rss_table = (0..128).map(|entry| (entry % queues) as u16).collect();
    PortConfig { queues, descriptors: 2048, mtu: 1500, max_frame: 1522, rss_key: vec![7; 44], rss_table, is_nic: true }
}

fn steps(model: &Model, queues: usize) -> Vec<PortSetup> {
    negotiate(model.0, &info(model), &config(queues))
}

#[test]
fn no_step_asks_any_device_for_more_than_it_reports() {
    for model in [IXGBE, X550, IXGBE_VF, I40E, ICE, IAVF, MLX5, VIRTIO, VIRTIO_RSS, ENA, E1000] {
        let Model(driver, queues, key, _, types, [rx, tx], frame) = model;
        for setup in [1, 2, 3, 17, 64].into_iter().flat_map(|workers| steps(&model, workers)) {
            assert!([setup.rx_queues, setup.tx_queues].iter().all(|count| (1..=queues).contains(count)), "{driver}");
            assert_eq!([setup.rx_descriptors, setup.tx_descriptors], [rx.min(2048), tx.min(2048)], "{driver}");
            assert!((1500..=frame - 18).contains(&setup.mtu), "{driver}: {setup}");
            assert_eq!(setup.rx_offloads & !sys::RW_RX_OFFLOAD_CHECKSUM, 0, "{driver}");
            let Some(rss) = setup.rss else { continue };
            assert_eq!(rss.types, types & (IP | L4 | OTHER), "{driver}");
            assert!(rss.key.is_none_or(|ours| ours.len() == usize::from(key) && ours[..40] == [7; 40]), "{driver}");
        }
    }
}

#[test]
fn each_device_is_first_asked_for_the_best_that_it_has() {
    for (model, expected) in [
        (IXGBE, "16 receive and 20 transmit queue(s) of 2048 and 2048, MTU 1508, RSS, checksum offload"),
        (X550, "20 receive and 20 transmit queue(s) of 2048 and 2048, MTU 1508, RSS, checksum offload"),
        (IXGBE_VF, "4 receive and 4 transmit queue(s) of 2048 and 2048, MTU 1508, RSS, checksum offload"),
        (ENA, "8 receive and 8 transmit queue(s) of 2048 and 1024, MTU 1508, RSS, checksum offload"),
        (VIRTIO, "2 receive and 2 transmit queue(s) of 2048 and 2048, MTU 1508"),
        (VIRTIO_RSS, "8 receive and 8 transmit queue(s) of 2048 and 2048, MTU 1508, RSS"),
        (VMXNET3, "16 receive and 16 transmit queue(s) of 1024 and 2048, MTU 1508, RSS, checksum offload"),
        (E1000, "1 receive and 1 transmit queue(s) of 2048 and 2048, MTU 1500, checksum offload"),
    ] {
        assert_eq!(steps(&model, 20)[0].to_string(), expected);
    }
    assert_eq!(steps(&I40E, 1)[0].rss, None);
}

#[test]
fn the_largest_rss_table_that_a_device_takes_is_set_and_a_shortfall_is_told() {
    let set = |sizes, workers, takes: &[usize]| {
        let mut table = Vec::new();
        let shortfall = set_rss_table(sizes, &steps(&IXGBE, workers)[0], &config(workers), |offered| {
            table = offered.to_vec();
            takes.contains(&offered.len())
        });
        (table, shortfall.unwrap_or_default())
    };
    let (mlx5, bnxt_thor) = ([512, 2], [0, 64]);
    for sizes in [mlx5, [512, 512], [1024, 512]] {
        assert_eq!(set(sizes, 2, &[2, 512]), (config(2).rss_table.repeat(4), String::new()));
    }
    assert_eq!(set([128, 128], 20, &[128]).0.iter().max(), Some(&15));
    assert_eq!(set(bnxt_thor, 2, &[64]).1, "");
    assert!(set(bnxt_thor, 3, &[64]).1.contains("only 64 entries"));
    assert!([[0, 0], [128, 128]].iter().all(|&sizes| set(sizes, 2, &[0]).1.contains("cannot be set")));
}

#[test]
fn a_device_that_refuses_one_thing_keeps_the_rest() {
    let first = |model, accepts: fn(&PortSetup) -> bool| steps(model, 4).into_iter().find(accepts).unwrap();
    let keyless = first(&ENA, |setup| setup.rss.as_ref().is_none_or(|rss| rss.key.is_none()));
    assert!(keyless.rss.is_some() && keyless.mtu == 1508 && keyless.rx_queues == 4);
    assert_eq!(first(&IXGBE_VF, |setup| setup.mtu <= 1500), PortSetup { mtu: 1500, ..steps(&IXGBE_VF, 4).remove(0) });
    assert_eq!(first(&IAVF, |setup| setup.rx_queues <= 2).mtu, 1508);
}

#[test]
fn a_device_that_refuses_a_number_of_queues_gets_the_next_power_of_two() {
    for (workers, queues) in [(3, 2), (6, 4), (12, 8), (16, 16)] {
        let taken = steps(&VMXNET3, workers).into_iter().find(|setup| setup.rx_queues.is_power_of_two());
        assert_eq!(taken.as_ref(), steps(&VMXNET3, queues).first());
    }
    let taken = steps(&IAVF, 17).into_iter().find(|setup| setup.rx_queues.max(setup.tx_queues) <= 16);
    assert_eq!(taken.as_ref(), steps(&IAVF, 16).first());
}

#[test]
fn a_virtual_device_keeps_all_its_queues() {
    assert_eq!(negotiate("net_pcap", &info(&VIRTIO), &PortConfig { is_nic: false, ..config(2) }).len(), 1);
}

#[test]
fn descriptors_keep_to_the_limits_and_the_alignment() {
    let fit = |nb_min, nb_max, nb_align| {
        descriptors(2048, &sys::rte_eth_desc_lim { nb_min, nb_max, nb_align, ..Default::default() })
    };
    assert_eq!([fit(0, 0, 0), fit(64, 1000, 32), fit(4096, 8192, 1), fit(0, 4096, 96)], [2048, 992, 4096, 2016]);
}

#[test]
fn senders_get_transmit_queues_only_where_those_need_no_receive_queue() {
    for (model, workers, tx_queues) in [(I40E, 4, 6), (MLX5, 1, 3), (ICE, 63, 64), (ICE, 64, 64), (VIRTIO_RSS, 4, 4)] {
        let without = steps(&model, workers);
        let with = with_senders(without.clone(), model.0, &info(&model), 2);
        assert_eq!(with[0], PortSetup { tx_queues, ..without[0].clone() });
        assert!(with.ends_with(&without) && with.len() == without.len() + usize::from(with[0] != without[0]));
    }
}
