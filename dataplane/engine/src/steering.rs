//! Which worker owns a flow, and the RSS set-up that makes a NIC agree.
//!
//! The owner depends on the outside address and port alone, so it is the same in both directions
//! and under destination NAT. Few NICs can be told to hash on one endpoint, but any Toeplitz key
//! will do it: a single 1 in the key adds one window of the input to the low bits of the hash, so
//! each port gets a key whose 1s pick windows of the outside endpoint only.
//!
//! One key serves IPv4 and IPv6, whose fields lie at different offsets. IPv4 agrees on both ports,
//! and IPv6 on the outside port. On the inside, the windows for IPv4 also take in a part of an IPv6 server's
//! address, so IPv6 replies are spread over the queues and then, unless that part is all zeros, handed over.

use ratewall_base::Address;

use crate::Side;

/// The low bits of the hash that may decide. Most redirection tables have 128 entries or more.
const BITS: u32 = 7;
const VALUES: usize = 1 << BITS;
const SMALL_TABLE: usize = 64;

/// Where the windows start, in bits from the start of an address or a port.
const ADDRESS_WINDOWS: [usize; 4] = [4, 11, 18, 25];
const PORT_WINDOWS: [usize; 2] = [2, 9];
/// Beyond the end of the IPv4 input: the low bits of an IPv6 source, and its port.
const IPV6_SOURCE_WINDOWS: [usize; 4] = [114, 121, 256 + 2, 256 + 9];
/// All that the outside port reads of an IPv6 source and its port, in the places of the destination and its port.
const IPV6_DESTINATION_WINDOWS: [usize; 10] = [132, 139, 146, 153, 194, 201, 242, 249, 272 + 2, 272 + 9];

/// The Toeplitz key for a port, `len` bytes long.
pub fn rss_key(side: Side, len: usize) -> Vec<u8> {
    let (address, port, ipv6) = match side {
        Side::Outside => (0, 64, &IPV6_SOURCE_WINDOWS[..]),
        Side::Inside => (32, 80, &IPV6_DESTINATION_WINDOWS[..]),
    };
    let ipv4 = ADDRESS_WINDOWS.map(|start| address + start).into_iter().chain(PORT_WINDOWS.map(|start| port + start));
    let mut key = vec![0; len];
    for bit in ipv4.chain(ipv6.iter().copied()).map(|start| start + 31).filter(|bit| bit / 8 < len) {
        key[bit / 8] |= 0x80 >> (bit % 8);
    }
    key
}

/// The queue for an entry of the redirection table.
pub fn reta_entry(index: usize, workers: usize) -> usize {
    // Some tables have 64 entries. These counts of workers share that many about as evenly as 128.
    if workers <= 8 || workers.is_power_of_two() {
        return index * 37 % SMALL_TABLE * workers / SMALL_TABLE;
    }
    // Stirred, because hosts pick ports in steps of two.
    let stirred = (index ^ (index % VALUES) >> 3) * 37 % VALUES;
    stirred * workers / VALUES
}

pub(crate) struct Steering([u8; VALUES]);

impl Steering {
    pub(crate) fn new(workers: usize) -> Self {
        // Toeplitz turns each window back to front.
        Self(std::array::from_fn(|windows| reta_entry(((windows as u8).reverse_bits() >> 1).into(), workers) as u8))
    }

    #[inline]
    pub(crate) fn owner(&self, outside: Address, port: u16) -> u8 {
        let fold = |bits: u32| bits ^ bits >> BITS;
        let (first, more) = match outside.is_v4() {
            true => (outside.0 as u32, 0),
            false => ((outside.0 >> 96) as u32, (outside.0 >> 48) as u32 ^ outside.0 as u32),
        };
        self.0[fold(first ^ first >> (2 * BITS) ^ more ^ u32::from(port)) as usize % VALUES]
    }
}

/// One worker among all. The forwarding workers come first, and then any proxy workers.
pub(crate) struct Worker {
    number: u8,
    /// Of its own kind.
    count: usize,
    /// `None` where whatever it is given is its own: it is the only forwarding worker, or a proxy worker.
    steering: Option<Steering>,
    /// `None` where there are no proxy workers.
    kinds: Option<Box<Kinds>>,
}

struct Kinds {
    forwarding: Steering,
    proxy: Steering,
    first_proxy: u8,
}

impl Worker {
    pub(crate) fn new(number: usize, forwarding: usize, proxy: usize) -> Self {
        let kinds = || Kinds {
            forwarding: Steering::new(forwarding),
            proxy: Steering::new(proxy),
            first_proxy: forwarding as u8,
        };
        Self {
            number: number as u8,
            count: if number < forwarding { forwarding } else { proxy },
            steering: (forwarding > 1 && number < forwarding).then(|| Steering::new(forwarding)),
            kinds: (proxy > 0).then(|| Box::new(kinds())),
        }
    }

    pub(crate) fn number(&self) -> usize {
        self.number.into()
    }

    /// How many there are of its kind.
    pub(crate) fn count(&self) -> usize {
        self.count
    }

    #[inline(always)]
    pub(crate) fn has_proxy_workers(&self) -> bool {
        self.kinds.is_some()
    }

    pub(crate) fn is_proxy_worker(&self) -> bool {
        self.kinds.as_ref().is_some_and(|kinds| self.number >= kinds.first_proxy)
    }

    pub(crate) fn runs_proxy(&self) -> bool {
        self.is_proxy_worker() || !self.has_proxy_workers()
    }

    pub(crate) fn runs_first_proxy(&self) -> bool {
        self.number == self.kinds.as_ref().map_or(0, |kinds| kinds.first_proxy)
    }

    /// The owner of this outside endpoint among the workers of the other kind, if there are two kinds.
    pub(crate) fn counterpart(&self, outside: Address, port: u16) -> Option<u8> {
        self.kinds.as_ref().map(|kinds| match self.is_proxy_worker() {
            true => kinds.forwarding.owner(outside, port),
            false => kinds.first_proxy + kinds.proxy.owner(outside, port),
        })
    }

    /// Whether it is the owner of this outside endpoint among its own kind.
    pub(crate) fn owns(&self, outside: Address, port: u16) -> bool {
        match self.kinds.as_ref().filter(|_| self.is_proxy_worker()) {
            Some(kinds) => kinds.first_proxy + kinds.proxy.owner(outside, port) == self.number,
            None => self.other_owner(|| outside, port).is_none(),
        }
    }

    /// The owner of the flows of this outside endpoint, unless it is this worker.
    #[inline(always)]
    pub(crate) fn other_owner(&self, outside: impl FnOnce() -> Address, port: u16) -> Option<u8> {
        Some(self.steering.as_ref()?.owner(outside(), port)).filter(|&owner| owner != self.number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn queue(side: Side, fields: &[&[u8]], workers: usize) -> u8 {
        let (key, input) = (rss_key(side, 40), fields.concat());
        let bit = |bytes: &[u8], at: usize| u32::from(bytes[at / 8] >> (7 - at % 8) & 1);
        let window = |start: usize| (start..start + 32).fold(0, |word, at| word << 1 | bit(&key, at));
        let hash = (0..input.len() * 8).filter(|&at| bit(&input, at) == 1).fold(0, |hash, at| hash ^ window(at));
        reta_entry(hash as usize % 512, workers) as u8
    }

    #[test]
    fn a_toeplitz_nic_agrees_with_the_owner() {
        let steering = Steering::new(5);
        for seed in 1..500_u128 {
            let bits = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
            let (client, server, port) = ((bits >> 70) as u32, (bits >> 20) as u32, (bits >> 100) as u16);
            let owner = steering.owner(Address::v4(client), port);
            let (client, server, ports) = (client.to_be_bytes(), server.to_be_bytes(), port.to_be_bytes());
            assert_eq!(queue(Side::Outside, &[&client, &server, &ports, &[0, 80]], 5), owner);
            assert_eq!(queue(Side::Inside, &[&server, &client, &[0, 80], &ports], 5), owner);
            let ipv6 = queue(Side::Outside, &[&bits.to_be_bytes(), &(!bits).to_le_bytes(), &ports, &[0, 80]], 5);
            assert_eq!(ipv6, steering.owner(Address(bits), port));
        }
    }

    #[test]
    fn a_table_of_64_entries_serves_the_usual_counts_of_workers_and_all_counts_get_a_fair_share() {
        for workers in 1..=64 {
            let table: Vec<_> = (0..VALUES).map(|index| reta_entry(index, workers)).collect();
            assert_eq!(table[..64] == table[64..], matches!(workers, 1..=8 | 16 | 32 | 64), "{workers}");
            let shares: Vec<_> = (0..workers).map(|worker| table.iter().filter(|&&to| to == worker).count()).collect();
            let most = VALUES.div_ceil(workers) + usize::from(matches!(workers, 3 | 7));
            assert!(shares.iter().all(|share| (1..=most).contains(share)), "{shares:?}");
        }
    }

    #[test]
    fn one_servers_ipv6_replies_spread_over_the_queues() {
        const NETWORK: u128 = 0x2001_0db8 << 96;
        let by_port = |n: u16| (NETWORK | 7, 40_000 + 2 * n);
        let by_host = |n: u16| (NETWORK | u128::from(n), 40_000);
        for client in [by_port, by_host] {
            let mut counts = [0; 8];
            for (address, port) in (0..800).map(client) {
                let fields =
                    [&(NETWORK | 0x10).to_be_bytes()[..], &address.to_be_bytes(), &[0, 80], &port.to_be_bytes()];
                counts[usize::from(queue(Side::Inside, &fields, 8))] += 1;
            }
            assert!(counts.iter().all(|count| (80..=120).contains(count)), "{counts:?}");
        }
    }

    #[test]
    fn one_hosts_even_ports_spread_over_the_workers() {
        let steering = Steering::new(4);
        let mut counts = [0; 4];
        (0..400).for_each(|step| counts[usize::from(steering.owner(Address::v4(7), 40_000 + 2 * step))] += 1);
        assert!(counts.iter().all(|count| (80..=120).contains(count)), "{counts:?}");
    }
}
