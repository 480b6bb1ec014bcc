//! Longest-prefix match over networks.

use hashbrown::HashMap;
use ipnet::IpNet;
use ratewall_base::Address;

/// One hash probe for each prefix length in use, whatever the number of networks.
pub(crate) struct Networks<V> {
    values: HashMap<([u64; 2], u8), V>,
    /// Longest first, for IPv6 and for IPv4.
    lengths: [Vec<u8>; 2],
}

fn key(address: Address, length: u8) -> ([u64; 2], u8) {
    (bytemuck::cast(address.masked(length).0), length)
}

impl<V> Networks<V> {
    pub(crate) fn new() -> Self {
        Self { values: HashMap::new(), lengths: Default::default() }
    }

    pub(crate) fn insert(&mut self, network: &IpNet, value: V) {
        let (address, length) = Address::of_network(network);
        self.values.insert(key(address, length), value);
        let lengths = &mut self.lengths[usize::from(address.is_v4())];
        if let Err(position) = lengths.binary_search_by(|other| length.cmp(other)) {
            lengths.insert(position, length);
        }
    }

    #[inline]
    pub(crate) fn get(&self, address: Address) -> Option<&V> {
        self.lengths[usize::from(address.is_v4())].iter().find_map(|&length| self.values.get(&key(address, length)))
    }
}

impl Networks<()> {
    pub(crate) fn of(networks: &[IpNet]) -> Self {
        let mut set = Self::new();
        networks.iter().for_each(|network| set.insert(network, ()));
        set
    }
}
