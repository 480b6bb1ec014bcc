//! The pcapng format: sections, each with its own byte order and interfaces.

use super::{ByteOrder, Input, NANOS_PER_SECOND, Record, Stop};

/// Reads the same in both byte orders.
pub(super) const SECTION_HEADER: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;

const OPTION_END: u16 = 0;
const OPTION_RESOLUTION: u16 = 9;
const OPTION_OFFSET: u16 = 14;

const MAX_INTERFACES: usize = 65_536;

pub(super) struct Reader {
    order: ByteOrder,
    interfaces: Vec<Interface>,
    /// Simple packet blocks have no time of their own, and take this.
    last_timestamp: u64,
}

struct Interface {
    link_type: u16,
    snap_len: usize,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Reader {
    /// Reads the first section header from after its block type.
    pub(super) fn open(input: &mut Input) -> Result<Self, Stop> {
        let mut reader = Self { order: ByteOrder::Little, interfaces: Vec::new(), last_timestamp: 0 };
        reader.begin_section(input)?;
        Ok(reader)
    }

    pub(super) fn next_record<'a>(&mut self, input: &'a mut Input) -> Result<Record<'a>, Stop> {
        loop {
            let kind = input.begin_record()?;
            if kind == SECTION_HEADER {
                self.begin_section(input)?;
                continue;
            }
            let len = self.order.u32(&input.array::<4>()?, 0)?;
            self.load_body(input, len, 8)?;
            match self.order.u32(&kind, 0)? {
                INTERFACE => self.add_interface(input.loaded())?,
                ENHANCED_PACKET => {
                    return self.packet(self.order.u32(input.loaded(), 0)?, input.loaded());
                }
                OBSOLETE_PACKET => {
                    return self.packet(self.order.u16(input.loaded(), 0)?.into(), input.loaded());
                }
                SIMPLE_PACKET => return self.simple_packet(input.loaded()),
                _ => {}
            }
        }
    }

    fn begin_section(&mut self, input: &mut Input) -> Result<(), Stop> {
        let header: [u8; 8] = input.array()?;
        self.order = match header[4..] {
            [0x4d, 0x3c, 0x2b, 0x1a] => ByteOrder::Little,
            [0x1a, 0x2b, 0x3c, 0x4d] => ByteOrder::Big,
            _ => return Err(damaged("a section header names no byte order")),
        };
        self.interfaces.clear();
        self.load_body(input, self.order.u32(&header, 0)?, 12)
    }

    /// Loads what lies between the bytes already read and the block's closing length.
    fn load_body(&self, input: &mut Input, block_len: u32, already_read: usize) -> Result<(), Stop> {
        let len = (block_len as usize).checked_sub(already_read + 4);
        input.load(len.ok_or_else(|| damaged("a block is shorter than its header"))?)?;
        if self.order.u32(&input.array::<4>()?, 0)? != block_len {
            return Err(damaged("the two lengths of a block differ"));
        }
        Ok(())
    }

    fn add_interface(&mut self, body: &[u8]) -> Result<(), Stop> {
        if self.interfaces.len() == MAX_INTERFACES {
            return Err(damaged("a section has more than 65,536 interfaces"));
        }
        let order = self.order;
        let mut interface = Interface {
            link_type: order.u16(body, 0)?,
            snap_len: order.u32(body, 4)? as usize,
            ticks_per_second: 1_000_000,
            offset_seconds: 0,
        };
        let mut at = 8;
        while at + 4 <= body.len() {
            match order.u16(body, at)? {
                OPTION_END => break,
                OPTION_RESOLUTION => {
                    let [resolution] = order.field(body, at + 4)?;
                    let base: u128 = if resolution & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_per_second = base.saturating_pow(u32::from(resolution & 0x7f));
                }
                OPTION_OFFSET => interface.offset_seconds = i64::from_be_bytes(order.field(body, at + 4)?),
                _ => {}
            }
            at += 4 + usize::from(order.u16(body, at + 2)?).next_multiple_of(4);
        }
        self.interfaces.push(interface);
        Ok(())
    }

    fn interface(&self, id: u32) -> Result<&Interface, Stop> {
        self.interfaces.get(id as usize).ok_or_else(|| damaged("a packet names an interface that was not described"))
    }

    fn packet<'a>(&mut self, interface: u32, body: &'a [u8]) -> Result<Record<'a>, Stop> {
        let (order, interface) = (self.order, self.interface(interface)?);
        let ticks = u64::from(order.u32(body, 4)?) << 32 | u64::from(order.u32(body, 8)?);
        let len = order.u32(body, 12)? as usize;
        let record = Record {
            link_type: interface.link_type,
            timestamp: interface.nanoseconds(ticks),
            bytes: body.get(20..20 + len).ok_or_else(|| damaged("a packet is longer than its block"))?,
            original_len: order.u32(body, 16)? as usize,
        };
        self.last_timestamp = record.timestamp;
        Ok(record)
    }

    fn simple_packet<'a>(&self, body: &'a [u8]) -> Result<Record<'a>, Stop> {
        let interface = self.interface(0)?;
        let original_len = self.order.u32(body, 0)? as usize;
        let mut len = original_len.min(body.len() - 4);
        if interface.snap_len > 0 {
            len = len.min(interface.snap_len);
        }
        let bytes = &body[4..4 + len];
        Ok(Record { link_type: interface.link_type, timestamp: self.last_timestamp, bytes, original_len })
    }
}

impl Interface {
    fn nanoseconds(&self, ticks: u64) -> u64 {
        let since_offset = u128::from(ticks) * u128::from(NANOS_PER_SECOND) / self.ticks_per_second;
        let offset = i128::from(self.offset_seconds) * i128::from(NANOS_PER_SECOND);
        (since_offset as i128 + offset).clamp(0, u64::MAX.into()) as u64
    }
}

fn damaged(cause: &str) -> Stop {
    Stop::Damaged(cause.to_owned())
}
