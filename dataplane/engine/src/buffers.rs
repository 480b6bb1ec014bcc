//! Copies of stream bytes: unfinished heads, and framing that the server has yet to acknowledge.

use bytemuck::Zeroable;
use ratewall_base::{Error, Slab};

use crate::holdings::{Holder, Holdings};
use crate::wire::after;

const BLOCK_BYTES: usize = 1_008;
/// The most for one stream: the largest head, and as much again.
const LONGEST_CHAIN: usize = 280;

/// A stream's blocks, newest first.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
pub(crate) struct Chain(u32);

impl Chain {
    pub(crate) const NONE: Self = Self(0);
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
struct Block {
    older: Chain,
    holder: Holder,
    seq: u32,
    len: u16,
    /// This block and all older ones, or more.
    chain_len: u16,
    bytes: [u8; BLOCK_BYTES],
}

impl Block {
    fn end(&self) -> u32 {
        self.seq.wrapping_add(self.len.into())
    }

    /// Its part of the `len` bytes from `seq`, and where that lies among them.
    fn overlap(&self, seq: u32, len: usize) -> Option<(&[u8], usize)> {
        let start = i64::from(self.seq.wrapping_sub(seq) as i32);
        let (from, to) = (start.max(0), (start + i64::from(self.len)).min(len as i64));
        (from < to).then(|| (&self.bytes[(from - start) as usize..(to - start) as usize], from as usize))
    }
}

pub(crate) struct ReassemblyBuffers {
    blocks: Slab<Block>,
    holdings: Holdings,
    /// Unfinished heads may not take the last of these, so that whole ones always get through.
    reserve: usize,
}

impl ReassemblyBuffers {
    pub(crate) fn new(flows: usize) -> Result<Self, Error> {
        let blocks = (flows / 8).clamp(4_096, 131_072);
        Ok(Self { blocks: Slab::new(blocks)?, holdings: Holdings::new(), reserve: blocks / 4 })
    }

    /// Whether `len` more bytes fit. `lasting` ones may stay for as long as a client likes.
    #[inline(always)]
    pub(crate) fn has_room(&self, chain: Chain, holder: Holder, len: usize, lasting: bool) -> bool {
        let needed = len / BLOCK_BYTES + 1;
        let chain_len = if chain == Chain::NONE { 0 } else { self.blocks[chain.0].chain_len.into() };
        let free = self.blocks.available().saturating_sub(if lasting { self.reserve } else { 0 });
        chain_len + needed <= LONGEST_CHAIN && self.holdings.may_take(holder, needed, free)
    }

    /// Whether little is left for unfinished heads. It takes several clients to bring that about.
    #[inline]
    pub(crate) fn is_low(&self) -> bool {
        self.blocks.available() < self.reserve + self.reserve / 2
    }

    pub(crate) fn holdings(&self) -> &Holdings {
        &self.holdings
    }

    /// The caller has checked `has_room`.
    #[inline(always)]
    pub(crate) fn append(&mut self, chain: Chain, holder: Holder, seq: u32, bytes: &[u8]) -> Chain {
        if chain != Chain::NONE || !(1..=BLOCK_BYTES).contains(&bytes.len()) {
            return self.append_blocks(chain, holder, seq, bytes);
        }
        let Some(number) = self.blocks.take() else { return chain };
        self.holdings.add(holder);
        let block = &mut self.blocks[number];
        (block.older, block.holder, block.seq, block.len, block.chain_len) =
            (chain, holder, seq, bytes.len() as u16, 1);
        block.bytes[..bytes.len()].copy_from_slice(bytes);
        Chain(number)
    }

    #[inline(never)]
    fn append_blocks(&mut self, mut chain: Chain, holder: Holder, mut seq: u32, mut bytes: &[u8]) -> Chain {
        while !bytes.is_empty() {
            let newest = &self.blocks[chain.0];
            if chain == Chain::NONE || newest.end() != seq || usize::from(newest.len) == BLOCK_BYTES {
                let chain_len = newest.chain_len + 1;
                let Some(number) = self.blocks.take() else { break };
                let block = &mut self.blocks[number];
                (block.older, block.holder, block.seq, block.len, block.chain_len) = (chain, holder, seq, 0, chain_len);
                self.holdings.add(holder);
                chain = Chain(number);
            }
            let block = &mut self.blocks[chain.0];
            let room = &mut block.bytes[block.len.into()..];
            let (part, rest) = bytes.split_at(bytes.len().min(room.len()));
            room[..part.len()].copy_from_slice(part);
            block.len += part.len() as u16;
            (seq, bytes) = (block.end(), rest);
        }
        chain
    }

    fn iter(&self, mut chain: Chain) -> impl Iterator<Item = &Block> {
        std::iter::from_fn(move || {
            let block = (chain != Chain::NONE).then(|| &self.blocks[chain.0])?;
            chain = block.older;
            Some(block)
        })
    }

    /// Adds the `len` bytes from `seq` to `out`.
    pub(crate) fn copy_to(&self, chain: Chain, seq: u32, len: usize, out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + len, 0);
        for (bytes, at) in self.iter(chain).filter_map(|block| block.overlap(seq, len)) {
            out[start + at..][..bytes.len()].copy_from_slice(bytes);
        }
    }

    /// The first byte from `seq` on that is not saved.
    pub(crate) fn reach(&self, chain: Chain, seq: u32) -> u32 {
        let (mut spans, mut count) = ([(0, 0); LONGEST_CHAIN], 0);
        for (span, block) in spans.iter_mut().zip(self.iter(chain).filter(|block| after(block.end(), seq))) {
            (*span, count) = ((block.seq.wrapping_sub(seq) as i32, block.end().wrapping_sub(seq) as i32), count + 1);
        }
        spans[..count].sort_unstable();
        let join = |reach: i32, &(start, end): &(i32, i32)| if start <= reach { reach.max(end) } else { reach };
        seq.wrapping_add(spans[..count].iter().fold(0, join) as u32)
    }

    /// Whether `data`, sent at `seq`, differs from anything that is saved.
    pub(crate) fn contradicts(&self, chain: Chain, seq: u32, data: &[u8]) -> bool {
        self.iter(chain)
            .filter_map(|block| block.overlap(seq, data.len()))
            .any(|(bytes, at)| !data[at..].starts_with(bytes))
    }

    /// Frees the blocks that end by `seq`.
    #[inline(always)]
    pub(crate) fn forget_before(&mut self, chain: Chain, seq: u32) -> Chain {
        if chain != Chain::NONE && after(self.blocks[chain.0].end(), seq) {
            return self.forget_older(chain, seq);
        }
        self.forget(chain);
        Chain::NONE
    }

    /// As `forget_before`, where the newest block stays.
    #[inline(never)]
    fn forget_older(&mut self, chain: Chain, seq: u32) -> Chain {
        let (mut last_kept, mut kept, mut at) = (Chain::NONE, 0, chain);
        while at != Chain::NONE && after(self.blocks[at.0].end(), seq) {
            (last_kept, kept, at) = (at, kept + 1, self.blocks[at.0].older);
        }
        self.forget(at);
        self.blocks[last_kept.0].older = Chain::NONE;
        self.blocks[chain.0].chain_len = kept;
        chain
    }

    #[inline(always)]
    pub(crate) fn forget(&mut self, mut chain: Chain) {
        while chain != Chain::NONE {
            let Block { holder, older, .. } = self.blocks[chain.0];
            self.blocks.give_back(chain.0);
            self.holdings.remove(holder);
            chain = older;
        }
    }
}
