//! The clients, one flow each, on the workers that a NIC would give them to.

use ratewall_engine::Side;
use ratewall_engine::steering::{reta_entry, rss_key};

#[derive(Clone, Copy)]
pub(crate) struct Client {
    pub(crate) address: u32,
    pub(crate) port: u16,
}

/// Flows open in one order and are visited in another, so that no table is read in sequence.
pub(crate) struct Clients {
    pub(crate) opening: Vec<Client>,
    pub(crate) visiting: Vec<Client>,
}

impl Clients {
    /// The first `count` addresses of 10.0.0.0/8, by worker.
    pub(crate) fn spread(count: u32, workers: usize) -> impl Iterator<Item = Self> {
        let key = rss_key(Side::Outside, 40);
        let mut lists = vec![Vec::new(); workers];
        for number in 0..count {
            let client = Client { address: 10 << 24 | number, port: 32_768 | mix(number.into()) as u16 };
            lists[if workers == 1 { 0 } else { reta_entry(toeplitz(&key, client), workers) }].push(client);
        }
        lists.into_iter().map(|list| Self { opening: shuffled(list.clone(), 1), visiting: shuffled(list, 2) })
    }
}

/// The key ignores the server's address and port, so they are left at 0.
fn toeplitz(key: &[u8], client: Client) -> usize {
    let input = u128::from(client.address) << 96 | u128::from(client.port) << 48;
    let key = key.first_chunk().map_or(0, |bytes| u128::from_be_bytes(*bytes));
    (0..96).filter(|bit| input << bit >> 127 == 1).fold(0, |hash, bit| hash ^ (key << bit >> 96) as usize) % 128
}

fn shuffled(mut list: Vec<Client>, seed: u64) -> Vec<Client> {
    for last in 1..list.len() {
        list.swap(last, mix(seed << 32 | last as u64) as usize % (last + 1));
    }
    list
}

fn mix(number: u64) -> u64 {
    let product = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (product ^ product >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32
}
