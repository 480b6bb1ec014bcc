//! The smoltcp device for one call: at most one packet in, and a callback for each that comes out.

use smoltcp::phy::{self, ChecksumCapabilities, DeviceCapabilities, Medium};
use smoltcp::time::Instant;

pub(super) struct Device<'a> {
    pub(super) mtu: usize,
    pub(super) input: Option<&'a [u8]>,
    pub(super) output: Output<'a>,
}

pub(super) struct Output<'a> {
    /// The Ethernet header, which goes before each packet.
    pub(super) header: &'a [u8],
    pub(super) frame: &'a mut Vec<u8>,
    pub(super) send: &'a mut dyn FnMut(&mut [u8]),
}

pub(super) struct Input<'a>(&'a [u8]);

impl<'a> phy::Device for Device<'a> {
    type RxToken<'b>
        = Input<'b>
    where
        Self: 'b;
    type TxToken<'b>
        = &'b mut Output<'a>
    where
        Self: 'b;

    fn receive(&mut self, _: Instant) -> Option<(Input<'_>, &mut Output<'a>)> {
        Some((Input(self.input.take()?), &mut self.output))
    }

    fn transmit(&mut self, _: Instant) -> Option<&mut Output<'a>> {
        Some(&mut self.output)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, self.mtu);
        // The engine checks and fills them, or the NIC does.
        capabilities.checksum = ChecksumCapabilities::ignored();
        capabilities
    }
}

impl phy::RxToken for Input<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl phy::TxToken for &mut Output<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        self.frame.resize(self.header.len() + len, 0);
        let (header, packet) = self.frame.split_at_mut(self.header.len());
        header.copy_from_slice(self.header);
        let result = write(packet);
        (self.send)(self.frame);
        result
    }
}
