//! Spreading flows over links, with each flow's frames on one, so that they keep their order.

const MIX: u64 = 0x9e37_79b9_7f4a_7c15;
const TCP: u8 = 6;
const UDP: u8 = 17;

/// Of the IP addresses behind up to two VLAN tags, and of TCP's or UDP's ports. Otherwise of the MAC addresses.
#[inline]
pub(super) fn flow_hash(frame: &[u8]) -> u32 {
    let (addresses, ports) = ip_fields(frame).unwrap_or((frame.get(..12).unwrap_or_default(), &[]));
    let words = addresses.as_chunks::<4>().0.iter().chain(ports.as_chunks::<4>().0);
    let hash = words
        .fold(0, |hash: u64, word| (hash.rotate_left(32) ^ u64::from(u32::from_be_bytes(*word))).wrapping_mul(MIX));
    (hash >> 32) as u32
}

#[inline]
fn ip_fields(frame: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut rest = frame.get(12..)?;
    for _ in 0..2 {
        if let [0x81, 0x00, _, _, inner @ ..] | [0x88, 0xa8, _, _, inner @ ..] = rest {
            rest = inner;
        }
    }
    let (addresses, protocol, transport) = match rest {
        [0x08, 0x00, ip @ ..] if ip.len() >= 20 => {
            let is_fragment = u16::from_be_bytes([ip[6], ip[7]]) & 0x3fff != 0;
            (&ip[12..20], if is_fragment { 0 } else { ip[9] }, ip.get(usize::from(ip[0] & 15) * 4..)?)
        }
        [0x86, 0xdd, ip @ ..] if ip.len() >= 40 => (&ip[8..40], ip[6], &ip[40..]),
        _ => return None,
    };
    Some((addresses, transport.get(..4).filter(|_| matches!(protocol, TCP | UDP)).unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn udp(link: &[u8], port: u16, fragment: u8, data: u8) -> Vec<u8> {
        let ip = [0x45, 0, 0, 29, data, data, fragment, 0, 64, UDP, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2];
        [&[2; 12], link, &[8, 0], &ip, &port.to_be_bytes(), &[0, 53, 0, 9, 0, 0, data]].concat()
    }

    #[test]
    fn a_flow_keeps_its_hash_and_the_flows_of_two_hosts_spread() {
        let hash = |port, data| flow_hash(&udp(&[], port, 0, data));
        assert_eq!(hash(1, 0), hash(1, 7));
        assert_eq!(hash(1, 0), flow_hash(&udp(&[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2], 1, 0, 0)));
        assert_eq!(flow_hash(&udp(&[], 1, 0x20, 0)), flow_hash(&udp(&[], 2, 0x01, 0)));
        assert!((450..550).contains(&(0..1000).filter(|port| hash(40_000 + 2 * port, 0) >> 31 == 1).count()));
    }

    #[test]
    fn a_cut_frame_has_a_hash_too() {
        let mut ipv6 = [&[2; 12][..], &[0x81, 0, 0, 1, 0x86, 0xdd], &[TCP; 44]].concat();
        let whole = flow_hash(&ipv6);
        while ipv6.pop().is_some() {
            assert_ne!(flow_hash(&ipv6), whole);
        }
    }
}
