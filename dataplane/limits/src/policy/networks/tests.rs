use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

/// Near a few places and at every distance from them, so that networks nest, touch and crowd.
fn network() -> impl Strategy<Value = IpNet> {
    let places = prop::sample::select(vec![0, u128::MAX, 0x2001_0db8 << 96 | 0x0a00_0000, 0xffff << 32]);
    let host_bits = prop_oneof![3 => 0..4_u8, 1 => 0..=128_u8];
    (any::<bool>(), places, any::<u128>(), 0..128_u32, host_bits).prop_map(|(is_v4, place, noise, shift, host_bits)| {
        let (address, length) = match is_v4 {
            true => (Ipv4Addr::from(place as u32 ^ noise as u32 >> (shift % 32)).into(), 32 - host_bits % 33),
            false => (Ipv6Addr::from(place ^ noise >> shift).into(), 128 - host_bits),
        };
        IpNet::new(address, length).unwrap()
    })
}

/// Depends on every network that holds an address and on their order, and yet is often the same for neighbours.
fn mix(place: usize, around: u8) -> u8 {
    ((usize::from(around) * 3 + place) % 5) as u8
}

fn by_plain_search(networks: &[(Address, u8)], address: Address) -> u8 {
    let holds = |&(_, &(first, length)): &(usize, &(Address, u8))| {
        first.is_v4() == address.is_v4() && address.masked(length) == first
    };
    let mut holding: Vec<_> = networks.iter().enumerate().filter(holds).collect();
    holding.sort_by_key(|(_, (_, length))| length);
    holding.into_iter().fold(0, |around, (place, _)| mix(place, around))
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn every_edge_reads_as_in_a_plain_search(list in prop::collection::vec(network(), 0..200), other in network()) {
        let networks = Networks::new(list.iter(), mix);
        let plain: Vec<_> = list.iter().map(Address::of_network).collect();
        let ends = list.iter().chain([&other]).flat_map(|network| [network.network(), network.broadcast()]);
        for end in ends.chain([Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST].map(IpAddr::from)).map(Address::from) {
            for address in [-1, 0, 1].map(|step| Address(end.0.wrapping_add_signed(step))) {
                prop_assert_eq!(networks.get(address), by_plain_search(&plain, address), "{}", IpAddr::from(address));
            }
        }
    }
}

impl<A: Bits, V> Ranges<A, V> {
    fn levels(&self, address: A) -> usize {
        let next = |&slot: &u32| Some(self.slots[self.nodes[(slot & !NODE) as usize].slot(address)]);
        std::iter::successors(Some(NODE), |slot| next(slot).filter(|slot| slot & NODE != 0)).count()
    }

    fn bytes(&self) -> usize {
        size_of_val(&*self.starts) + size_of_val(&*self.values) + size_of_val(&*self.nodes) + size_of_val(&*self.slots)
    }
}

#[test]
fn a_list_of_twenty_lengths_is_shallow_and_small() {
    const COUNT: usize = 50_000;
    let noise = |number: usize| (number as u128 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
    // Each length is half as common as the next longer, and IPv6 crowds into a hundred /32s.
    let host_bits = |number: usize| (number.trailing_zeros() as u8).min(19);
    let list = (0..COUNT).flat_map(|number| {
        let ipv6 = (0x2001_0000 + 601 * (number % 100) as u128) << 96 | noise(number) >> 32;
        [
            IpNet::new(Ipv4Addr::from((noise(number) >> 96) as u32).into(), 32 - host_bits(number)).unwrap(),
            IpNet::new(Ipv6Addr::from(ipv6).into(), 64 - host_bits(number)).unwrap(),
        ]
    });
    let Networks { ipv4, ipv6 } = Networks::of(&list.collect::<Vec<_>>());
    assert!(ipv4.starts.iter().all(|&start| ipv4.levels(start) <= 2));
    assert!(ipv6.starts.iter().all(|&start| ipv6.levels(start) <= 3));
    assert!(ipv4.bytes() < 20 * COUNT && ipv6.bytes() < 48 * COUNT, "{} and {}", ipv4.bytes(), ipv6.bytes());
}
