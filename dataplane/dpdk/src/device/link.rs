//! A link's speed, autonegotiation, error correction and pause frames.

use std::ptr;

use ratewall_dpdk_sys as sys;

use crate::error::{Error, check};

/// Those that DPDK 22.11 has a flag for, in Mbit/s.
const SPEEDS: [u32; 12] = [10, 100, 1_000, 2_500, 5_000, 10_000, 20_000, 25_000, 40_000, 50_000, 100_000, 200_000];

/// The default leaves a link to its driver.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkRequest {
    pub speed_mbps: Option<u32>,
    /// Autonegotiation is off.
    pub is_forced: bool,
    pub fec: Option<Fec>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fec {
    Auto,
    Off,
    BaseR,
    Rs,
}

impl Fec {
    const ALL: [(Self, u32, &str); 4] = [
        (Self::Auto, sys::RW_FEC_AUTO, "auto"),
        (Self::Off, sys::RW_FEC_OFF, "off"),
        (Self::BaseR, sys::RW_FEC_BASER, "baser"),
        (Self::Rs, sys::RW_FEC_RS, "rs"),
    ];
}

/// A setting that a port cannot honour.
#[derive(Debug, PartialEq, Eq)]
pub struct LinkError {
    /// `speed`, `autoneg` or `fec`.
    pub setting: &'static str,
    pub problem: String,
}

/// Whether a driver can negotiate a given speed, and whether it can force one. Drivers do not report this, and most
/// take any request and ignore it, so it is from their source.
fn speed_support(driver: &str, version: (u32, u32)) -> (bool, bool) {
    match driver {
        "net_e1000_em" | "net_e1000_igb" => (true, true),
        "net_ixgbe" | "net_igc" => (true, false),
        "net_ice" => (version >= (23, 11), false),
        "net_i40e" | "net_bnxt" => (false, true),
        _ => (false, false),
    }
}

fn speed_flag(mbps: u32) -> u32 {
    // SAFETY: a pure function. The 1 is full duplex.
    unsafe { sys::rte_eth_speed_bitflag(mbps, 1) }
}

fn own_tool(driver: &str, command: &str) -> String {
    let is_shared = driver.contains("mlx");
    if is_shared { format!(", and set it on the NIC's kernel interface: ethtool {command}") } else { String::new() }
}

/// The value for `link_speeds`. `reported` is the device's `speed_capa`.
pub(super) fn speeds(driver: &str, version: (u32, u32), reported: u32, request: LinkRequest) -> Result<u32, LinkError> {
    let Some(speed) = request.speed_mbps else { return Ok(0) };
    let refuse = |setting, problem| Err(LinkError { setting, problem });
    match (speed_support(driver, version), request.is_forced) {
        ((false, false), _) => {
            let autoneg = if request.is_forced { "off" } else { "on" };
            let tool = own_tool(driver, &format!("-s IF speed {speed} autoneg {autoneg}"));
            return refuse("speed", format!("ratewall cannot set the speed of a {driver} port. Leave it out{tool}"));
        }
        ((_, false), true) => {
            return refuse(
                "autoneg",
                format!("{driver} cannot turn autonegotiation off. Leave this out; the speed alone holds"),
            );
        }
        ((false, _), false) => {
            return refuse(
                "autoneg",
                format!("{driver} keeps to one speed only without autonegotiation. Set this to false"),
            );
        }
        _ => {}
    }
    // An XXV710 reports its top speed alone.
    let is_xxv710 = driver == "net_i40e" && reported == speed_flag(25_000);
    let supported = if is_xxv710 { reported | speed_flag(10_000) | speed_flag(1_000) } else { reported };
    if supported & speed_flag(speed) == 0 {
        let name = |mbps| if mbps < 1_000 { format!("{mbps}M") } else { format!("{}G", f64::from(mbps) / 1e3) };
        let names: Vec<_> = SPEEDS.into_iter().filter(|&mbps| supported & speed_flag(mbps) != 0).map(name).collect();
        return refuse("speed", format!("the port cannot run at {}. It supports {names:?}", name(speed)));
    }
    Ok(speed_flag(speed) | if request.is_forced { sys::RW_LINK_SPEED_FIXED } else { 0 })
}

/// The value for `rte_eth_fec_set`, or 0 to leave it.
pub(super) fn fec(driver: &str, offered: &[sys::rte_eth_fec_capa], request: LinkRequest) -> Result<u32, LinkError> {
    let Some((_, flag, name)) = Fec::ALL.into_iter().find(|(mode, ..)| Some(*mode) == request.fec) else {
        return Ok(0);
    };
    let at_speed = offered.iter().filter(|each| request.speed_mbps.is_none_or(|speed| speed == each.speed));
    let supported = at_speed.fold(0, |all, each| all | each.capa);
    if supported & flag != 0 {
        return Ok(flag);
    }
    let problem = if offered.is_empty() {
        let tool = own_tool(driver, &format!("--set-fec IF encoding {name}"));
        format!("in this DPDK release, {driver} offers no choice of FEC on this port. Leave it out{tool}")
    } else {
        let names: Vec<_> = Fec::ALL.iter().filter(|(_, flag, _)| supported & flag != 0).map(|mode| mode.2).collect();
        let speed = if request.speed_mbps.is_some() { " at that speed" } else { "" };
        format!("the port cannot use {name:?}{speed}. It supports {names:?}")
    };
    Err(LinkError { setting: "fec", problem })
}

/// For each speed. Empty where the driver has no say in it.
pub(super) fn offered_fec(port: u16) -> Vec<sys::rte_eth_fec_capa> {
    // SAFETY: with no room the call only counts, and then it has room for that many.
    unsafe {
        let count = sys::rte_eth_fec_get_capability(port, ptr::null_mut(), 0).max(0);
        let mut offered = vec![sys::rte_eth_fec_capa::default(); count as usize];
        let filled =
            if count > 0 { sys::rte_eth_fec_get_capability(port, offered.as_mut_ptr(), count as u32) } else { 0 };
        offered.truncate(filled.max(0) as usize);
        offered
    }
}

/// With pause frames, a flood that fills our queues would stop the switch's port for everyone, and count nowhere.
pub(super) fn turn_pause_off(port: u16, driver: &str) -> Result<(), Error> {
    let mut pause = sys::rte_eth_fc_conf::default();
    // These report what was negotiated, which is nothing yet, and go on offering to pause.
    let hides_it = ["net_e1000_em", "net_e1000_igb", "net_igc"].contains(&driver);
    // SAFETY: the caller owns the port, and `pause` is ours.
    let code = unsafe {
        if sys::rte_eth_dev_flow_ctrl_get(port, &mut pause) != 0 || (pause.mode == sys::RTE_ETH_FC_NONE && !hides_it) {
            return Ok(());
        }
        pause.mode = sys::RTE_ETH_FC_NONE;
        sys::rte_eth_dev_flow_ctrl_set(port, &mut pause)
    };
    // A virtual function leaves this to its host.
    if code == -libc::ENOTSUP { Ok(()) } else { check("turn pause frames off", code) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `RTE_ETH_LINK_SPEED_*`.
    const FIXED: u32 = 1;
    const M100: u32 = 1 << 4;
    const G1: u32 = 1 << 5;
    const G10: u32 = 1 << 8;
    const G25: u32 = 1 << 10;

    fn ask(driver: &str, reported: u32, speed: u32, is_forced: bool) -> Result<u32, LinkError> {
        speeds(driver, (22, 11), reported, LinkRequest { speed_mbps: Some(speed), is_forced, fec: None })
    }

    #[test]
    fn a_speed_is_passed_to_a_driver_that_honours_it() {
        assert_eq!(speeds("net_virtio", (22, 11), 0, LinkRequest::default()), Ok(0));
        assert_eq!(ask("net_e1000_igb", M100 | G1, 100, true), Ok(M100 | FIXED));
        assert_eq!(ask("net_ixgbe", G1 | G10, 1_000, false), Ok(G1));
        assert_eq!(ask("net_i40e", G25, 10_000, true), Ok(G10 | FIXED));
        let request = LinkRequest { speed_mbps: Some(10_000), ..LinkRequest::default() };
        assert_eq!(speeds("net_ice", (24, 11), G10 | G25, request), Ok(G10));
    }

    #[test]
    fn what_a_driver_would_ignore_is_refused() {
        for (driver, speed, is_forced, setting, words) in [
            ("net_ixgbe", 2_500, false, "speed", r#"at 2.5G. It supports ["100M", "1G", "10G"]"#),
            ("net_ixgbe", 1_000, true, "autoneg", "cannot turn"),
            ("net_i40e", 1_000, false, "autoneg", "to false"),
            ("net_ice", 1_000, false, "speed", "Leave it out"),
            ("net_vmxnet3", 10_000, true, "speed", "Leave it out"),
            ("mlx5_pci", 10_000, true, "speed", "ethtool -s IF speed 10000 autoneg off"),
        ] {
            let error = ask(driver, M100 | G1 | G10, speed, is_forced).unwrap_err();
            assert!(error.setting == setting && error.problem.contains(words), "{error:?}");
        }
    }

    #[test]
    fn error_correction_must_be_offered_at_the_speed() {
        let offered = [(10_000, 0b0101), (25_000, 0b1111)].map(|(speed, capa)| sys::rte_eth_fec_capa { speed, capa });
        let rs = |speed_mbps| LinkRequest { speed_mbps, is_forced: false, fec: Some(Fec::Rs) };
        assert_eq!([None, Some(25_000)].map(|speed| fec("net_hns3", &offered, rs(speed))), [Ok(8), Ok(8)]);
        assert!(fec("net_hns3", &offered, rs(Some(10_000))).unwrap_err().problem.ends_with(r#"["off", "baser"]"#));
        assert!(fec("mlx5_pci", &[], rs(None)).unwrap_err().problem.ends_with("--set-fec IF encoding rs"));
        assert_eq!(fec("net_ice", &[], LinkRequest::default()), Ok(0));
    }
}
