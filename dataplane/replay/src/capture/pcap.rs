//! The classic pcap format.

use super::{ByteOrder, Input, NANOS_PER_SECOND, Record, Stop};

/// What the magic number says about the file.
#[derive(Clone, Copy)]
pub(super) struct Dialect {
    order: ByteOrder,
    nanos_per_tick: u64,
    /// The "modified" format, which some routers write, adds to each record's header.
    extra_header: usize,
}

impl Dialect {
    pub(super) fn of(magic: [u8; 4]) -> Option<Self> {
        [ByteOrder::Little, ByteOrder::Big].into_iter().find_map(|order| {
            let (nanos_per_tick, extra_header) = match order.u32(&magic, 0).ok()? {
                0xa1b2_c3d4 => (1_000, 0),
                0xa1b2_3c4d => (1, 0),
                0xa1b2_cd34 => (1_000, 8),
                _ => return None,
            };
            Some(Self { order, nanos_per_tick, extra_header })
        })
    }
}

pub(super) struct Reader {
    dialect: Dialect,
    link_type: u16,
}

impl Reader {
    /// Reads the file header from after its magic number.
    pub(super) fn open(dialect: Dialect, input: &mut Input) -> Result<Self, Stop> {
        let header: [u8; 20] = input.array()?;
        // The upper half of the field describes the frame check sequence.
        Ok(Self { dialect, link_type: dialect.order.u32(&header, 16)? as u16 })
    }

    pub(super) fn next_record<'a>(&self, input: &'a mut Input) -> Result<Record<'a>, Stop> {
        let Dialect { order, nanos_per_tick, extra_header } = self.dialect;
        let header: [u8; 16] = input.begin_record()?;
        if header.first_chunk().is_some_and(|magic| Dialect::of(*magic).is_some()) && header[8..] == [0; 8] {
            return Err(Stop::Damaged("another pcap file starts here; join captures with `mergecap`".to_owned()));
        }
        let (seconds, ticks) = (order.u32(&header, 0)?, order.u32(&header, 4)?);
        let (len, original_len) = (order.u32(&header, 8)? as usize, order.u32(&header, 12)? as usize);
        if len == 0 && original_len == 0 {
            return Err(Stop::Damaged("a record is all zeros, as a crash leaves at the end of a file".to_owned()));
        }
        input.load(extra_header + len)?;
        Ok(Record {
            link_type: self.link_type,
            timestamp: u64::from(seconds) * NANOS_PER_SECOND + u64::from(ticks) * nanos_per_tick,
            bytes: &input.loaded()[extra_header..],
            original_len,
        })
    }
}
