//! The hosts on one side, as far as a pool needs them: they answer ARP, remember which server
//! each client was given, and look at a sample of what reaches them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use ratewall_engine::Side;
use smoltcp::wire::{IpProtocol, Ipv4Packet, TcpPacket, UdpPacket};

use crate::clients::Client;

/// The last byte of the service's address. Every other host of its /24 is a server.
pub(crate) const SERVICE: u8 = 10;
const ARP_REQUEST: [u8; 10] = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
const IPV4: [u8; 2] = [8, 0];
/// A prime, so that the sample keeps step with no rotation.
const SAMPLE_EVERY: usize = 1_009;

/// By side: how many sampled frames named each inside endpoint, or were "corrupt" or "misdirected".
pub(crate) type Samples = Arc<Mutex<[BTreeMap<String, u64>; 2]>>;

pub(crate) struct Network {
    side: Side,
    /// By the client's number: the last byte of the address that its latest packet went to.
    servers: Vec<u8>,
    pub(crate) arp_replies: Vec<Vec<u8>>,
    until_sample: usize,
    samples: Samples,
}

pub(crate) fn link_address(host: u8) -> [u8; 6] {
    [2, 0, 0, 0, 0, host]
}

impl Network {
    pub(crate) fn new(side: Side, clients: u32, samples: &Samples) -> Self {
        let servers = if side == Side::Inside { vec![SERVICE; clients as usize] } else { Vec::new() };
        Self { side, servers, arp_replies: Vec::new(), until_sample: 0, samples: Arc::clone(samples) }
    }

    #[inline]
    pub(crate) fn server_of(&self, client: Client) -> u8 {
        *self.servers.get(client.address as usize & 0xff_ffff).unwrap_or(&SERVICE)
    }

    #[inline]
    pub(crate) fn hear(&mut self, frame: &[u8]) {
        if frame[12..14] != IPV4 {
            return self.answer_arp(frame);
        }
        if let Some(server) = self.servers.get_mut(u32::from_be_bytes([0, frame[27], frame[28], frame[29]]) as usize) {
            *server = frame[33];
        }
        if self.until_sample == 0 {
            self.until_sample = SAMPLE_EVERY;
            self.sample(frame);
        }
        self.until_sample -= 1;
    }

    #[cold]
    fn answer_arp(&mut self, frame: &[u8]) {
        let (asker, wanted) = (&frame[22..32], &frame[38..42]);
        if self.side == Side::Inside && frame[12..22] == ARP_REQUEST && wanted[3] != SERVICE && *wanted != asker[6..] {
            let link = link_address(wanted[3]);
            self.arp_replies.push([&asker[..6], &link, &ARP_REQUEST[..9], &[2], &link, wanted, asker].concat());
        }
    }

    #[cold]
    fn sample(&self, frame: &[u8]) {
        let ip = Ipv4Packet::new_unchecked(&frame[14..]);
        let (from, to) = (ip.src_addr().into(), ip.dst_addr().into());
        // Both protocols begin with the ports.
        let transport = UdpPacket::new_unchecked(ip.payload());
        let is_intact = match ip.next_header() {
            IpProtocol::Tcp => TcpPacket::new_unchecked(ip.payload()).verify_checksum(&from, &to),
            _ => transport.verify_checksum(&from, &to),
        };
        let finding = match self.side {
            _ if !is_intact || !ip.verify_checksum() => "corrupt".to_owned(),
            Side::Inside if frame[..6] != link_address(frame[33]) => "misdirected".to_owned(),
            Side::Inside => format!("{to}:{}", transport.dst_port()),
            Side::Outside => format!("{from}:{}", transport.src_port()),
        };
        if let Ok(mut samples) = self.samples.lock() {
            *samples[self.side as usize].entry(finding).or_default() += 1;
        }
    }
}
