//! The link headers of flows whose frames have more than VLAN tags.
//!
//! An MPLS label or a backbone's address leads one way only. So a segment of our own takes the link header that its
//! flow last had in that direction, and is not sent if there has been none.

use bytemuck::Zeroable;

use crate::Error;
use crate::flow::{ByFlow, FlowId, FlowTable};
use crate::wire::link::MAX_LINK_HEADER;
use crate::wire::{HeaderTemplate, Headers, SegmentSpec, Side};

#[derive(Clone, Copy, Zeroable)]
struct LinkHeader {
    /// Tells it from that of an earlier flow with the same number.
    fingerprint: u64,
    len: u8,
    bytes: [u8; MAX_LINK_HEADER],
}

pub(crate) struct LinkHeaders {
    /// By the side that it goes to.
    by_flow: ByFlow<[LinkHeader; 2]>,
    scratch: Vec<u8>,
}

impl LinkHeaders {
    pub(crate) fn new(flows: usize) -> Result<Self, Error> {
        Ok(Self { by_flow: ByFlow::new(flows)?, scratch: Vec::with_capacity(2 * MAX_LINK_HEADER) })
    }

    #[cold]
    pub(crate) fn note(&mut self, flows: &FlowTable, id: FlowId, frame: &[u8], headers: &Headers) {
        if headers.is_tcp {
            let (header, len) = (&mut self.by_flow[id][headers.from().other() as usize], headers.network);
            header.bytes[..len.into()].copy_from_slice(&frame[..len.into()]);
            (header.fingerprint, header.len) = (flows.fingerprint(id), len);
        }
    }

    /// `template`, fit for a frame to side `to`.
    #[cold]
    pub(crate) fn towards(&mut self, flows: &FlowTable, template: &HeaderTemplate, to: Side) -> Option<HeaderTemplate> {
        template.write(to, &SegmentSpec::default(), &mut self.scratch);
        let id = flows.flow_of(&self.scratch, &Headers::parse(&self.scratch, to.other()))?;
        let header =
            Some(&self.by_flow[id][to as usize]).filter(|header| header.fingerprint == flows.fingerprint(id))?;
        Some(template.with_link_header(&header.bytes[..header.len.into()], to))
    }
}
