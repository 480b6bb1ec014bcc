//! Makes an Ethernet frame of a record of any supported link type.

use crate::capture::Record;
use crate::headers::{ETHERTYPE_IPV4, ETHERTYPE_IPV6};

const BSD_LOOPBACK: u16 = 0;
pub(crate) const ETHERNET: u16 = 1;
/// Files from some systems hold the local number for raw IP in place of the portable one.
const RAW_IP_LOCAL: [u16; 2] = [12, 14];
const RAW_IP: u16 = 101;
const OPENBSD_LOOPBACK: u16 = 108;
const LINUX_COOKED: u16 = 113;
const RAW_IPV4: u16 = 228;
const RAW_IPV6: u16 = 229;
const LINUX_COOKED_V2: u16 = 276;

/// Locally administered stand-ins for a link that has no such addresses.
const ADDRESSES: [u8; 12] = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];
/// IEEE 802's type for local experiments: the engine passes it unread.
const ETHERTYPE_UNKNOWN: u16 = 0x88b5;

/// An Ethernet frame from the capture.
pub(crate) struct Captured {
    pub(crate) bytes: Vec<u8>,
    /// How many bytes the snap length cut from its end.
    pub(crate) missing: usize,
    /// Nanoseconds since 1970.
    pub(crate) timestamp: u64,
}

/// `None` for an unsupported link type, or a record shorter than its link header.
pub(crate) fn to_ethernet(record: &Record<'_>) -> Option<Captured> {
    let packet = record.bytes;
    let bytes = match record.link_type {
        ETHERNET => packet.to_vec(),
        LINUX_COOKED => wrap(packet.get(14..16)?, packet.get(16..)?),
        LINUX_COOKED_V2 => wrap(packet.get(..2)?, packet.get(20..)?),
        // The address family's number and byte order vary by system; the IP version does not.
        BSD_LOOPBACK | OPENBSD_LOOPBACK => wrap_ip(packet.get(4..)?),
        RAW_IP | RAW_IPV4 | RAW_IPV6 => wrap_ip(packet),
        other if RAW_IP_LOCAL.contains(&other) => wrap_ip(packet),
        _ => return None,
    };
    Some(Captured { bytes, missing: record.original_len.saturating_sub(packet.len()), timestamp: record.timestamp })
}

fn wrap_ip(packet: &[u8]) -> Vec<u8> {
    let ethertype = match packet.first().map(|byte| byte >> 4) {
        Some(4) => ETHERTYPE_IPV4,
        Some(6) => ETHERTYPE_IPV6,
        _ => ETHERTYPE_UNKNOWN,
    };
    wrap(&ethertype.to_be_bytes(), packet)
}

fn wrap(ethertype: &[u8], payload: &[u8]) -> Vec<u8> {
    [&ADDRESSES, ethertype, payload].concat()
}
