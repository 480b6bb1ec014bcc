//! From a device's name to its port.

use std::ffi::CStr;

use ratewall_dpdk_sys as sys;

use crate::port::text;

/// The port of that name, or else every port of the device of that name. mlx4, MANA and mlx5 in a LAG name their
/// ports otherwise than their devices. The EAL must have started.
pub(super) fn ports_named(name: &CStr) -> Vec<u16> {
    let mut id = 0;
    // SAFETY: the name is terminated, and the output is ours.
    if unsafe { sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) } == 0 {
        return vec![id];
    }
    let is_of_device = |&id: &u16| {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: any id may be asked after, and the output is ours. A device's name lasts as long as it does.
        unsafe {
            sys::rte_eth_find_next(id) == id
                && sys::rte_eth_dev_info_get(id, &mut info) == 0
                && !info.device.is_null()
                && CStr::from_ptr(sys::rte_dev_name(info.device)) == name
        }
    };
    (0..sys::RW_MAX_PORTS).filter(is_of_device).collect()
}

pub(super) fn name_of(port: u16) -> String {
    // Twice RTE_ETH_NAME_MAX_LEN.
    let mut name = [0; 128];
    // SAFETY: there is room for any name.
    unsafe { sys::rte_eth_dev_get_name_by_port(port, name.as_mut_ptr()) };
    text(&name)
}
