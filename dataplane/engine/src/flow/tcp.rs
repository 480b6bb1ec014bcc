//! Follows both ends' sequence numbers, to tell which segments the endpoints will take.

use bytemuck::Zeroable;

use crate::Side;
use crate::wire::{ACK, FIN, Options, Segment, after};

const NO_SCALING: u8 = u8::MAX;
const WIDEST_SCALE: u8 = 14;

/// Each array is by the side that sent what it records.
#[derive(Clone, Copy, Debug, Zeroable)]
pub(crate) struct Tcp {
    /// After the highest byte sent.
    next: [u32; 2],
    ack: [u32; 2],
    window: [u16; 2],
    scale: [u8; 2],
    /// One bit for each side that has sent FIN.
    finished: u8,
    flags: u8,
}

impl Tcp {
    /// We may not see every segment, so numbers may jump.
    const LOOSE: u8 = 1;
    const SACK: u8 = 1 << 1;
    /// Met in mid-stream.
    const PICKED_UP: u8 = 1 << 2;
    /// There were two different SYN-ACKs, or the opener has acknowledged one before we saw any.
    const IN_DOUBT: u8 = 1 << 3;
    /// In a capture: a segment of its client's had a wrong checksum, so what we read may not be what the server took.
    const DAMAGED: u8 = 1 << 4;
    /// One end's answer to the other has failed to cross for long, and that has been counted.
    const ABANDONED: u8 = 1 << 5;
    /// It has been cut off with no packet at hand to address a RST from.
    const OWES_RESET: u8 = 1 << 6;
    /// Its handshake is no longer expected to finish.
    const GIVEN_UP: u8 = 1 << 7;

    /// From the first SYN. Its data is not counted, since the server is free to ignore it.
    pub(crate) fn open(from: Side, syn: &Segment, options: &Options) -> Self {
        let mut tcp = Self::zeroed();
        tcp.next[from as usize] = syn.seq.wrapping_add(1);
        tcp.ack[from.other() as usize] = syn.seq.wrapping_add(1);
        tcp.window[from as usize] = syn.window;
        tcp.scale[from as usize] = options.window_scale.unwrap_or(NO_SCALING);
        tcp
    }

    /// Whether `syn` is the one that opened this connection, sent again.
    pub(crate) fn is_resent_syn(&self, from: Side, syn: &Segment) -> bool {
        syn.seq.wrapping_add(1) == self.next[from as usize]
    }

    /// Takes in the SYN-ACK, if it answers our SYN.
    pub(crate) fn answer(&mut self, from: Side, answer: &Segment, options: &Options) -> bool {
        let (me, opener) = (from as usize, from.other() as usize);
        if answer.ack.wrapping_sub(self.next[opener]) > u16::MAX.into() {
            return false;
        }
        // Scaling takes both ends' consent, and a SYN's own window is never scaled (RFC 7323 section 2.2).
        match options.window_scale.filter(|_| self.scale[opener] != NO_SCALING) {
            Some(scale) => self.scale[me] = scale,
            None => self.scale = [0; 2],
        }
        self.window[me] = answer.window;
        for side in [me, opener] {
            self.window[side] = u32::from(self.window[side]).div_ceil(1 << self.scale[side]) as u16;
        }
        (self.next[me], self.ack[me]) = (answer.end(), answer.ack);
        self.ack[opener] = answer.seq.wrapping_add(1);
        // Whatever the opener has sent before this was sent blind.
        self.flags = self.flags & !Self::IN_DOUBT | if options.sack_permitted { Self::SACK } else { 0 };
        self.finished = 0;
        true
    }

    /// For a SYN-ACK whose SYN we did not take note of.
    pub(crate) fn before_answer(answer: &Segment) -> Self {
        let syn = Segment { seq: answer.ack.wrapping_sub(1), window: u16::MAX, ..*answer };
        Self::open(Side::Outside, &syn, &Options { window_scale: Some(WIDEST_SCALE), ..Options::default() })
    }

    pub(crate) fn doubt_answer(&mut self) {
        self.flags |= Self::IN_DOUBT;
    }

    pub(crate) fn is_answer_in_doubt(&self) -> bool {
        self.flags & Self::IN_DOUBT != 0
    }

    /// Whether the opener's `segment` could finish the handshake.
    pub(crate) fn acknowledges_answer(&self, opener: Side, segment: &Segment) -> bool {
        let is_in_range = !after(self.ack(opener), segment.ack) && !after(segment.ack, self.next(opener.other()));
        is_in_range || self.is_answer_in_doubt() || self.is_loose()
    }

    /// Goes by the SYN-ACK that the opener's `segment` acknowledges.
    pub(crate) fn settle_answer(&mut self, opener: Side, segment: &Segment) {
        (self.next[opener.other() as usize], self.ack[opener as usize]) = (segment.ack, segment.ack);
    }

    /// From a segment in mid-stream.
    pub(crate) fn pick_up(from: Side, segment: &Segment) -> Self {
        let mut tcp = Self {
            window: [u16::MAX; 2],
            scale: [WIDEST_SCALE; 2],
            flags: Self::LOOSE | Self::PICKED_UP,
            ..Self::zeroed()
        };
        let (me, peer) = (from as usize, from.other() as usize);
        (tcp.next[me], tcp.ack[me]) = (segment.end(), segment.ack);
        (tcp.next[peer], tcp.ack[peer]) = (segment.ack, segment.seq);
        tcp
    }

    /// For replies that go round the box: the server has sent what its client acknowledges, and has all before `seq`.
    pub(crate) fn assume_replies(&mut self, seq: u32) {
        let server = Side::Inside as usize;
        (self.next[server], self.ack[server], self.window[server]) = (self.ack(Side::Outside), seq, u16::MAX);
    }

    pub(crate) fn note_damage(&mut self) {
        self.flags |= Self::DAMAGED;
    }

    pub(crate) fn may_be_damaged(&self) -> bool {
        self.flags & Self::DAMAGED != 0
    }

    /// True the first time.
    pub(crate) fn abandon(&mut self) -> bool {
        self.set_once(Self::ABANDONED)
    }

    /// True the first time.
    pub(crate) fn give_up_on_handshake(&mut self) -> bool {
        self.set_once(Self::GIVEN_UP)
    }

    fn set_once(&mut self, flag: u8) -> bool {
        let flags = self.flags;
        self.flags |= flag;
        self.flags != flags
    }

    /// Says what it was before.
    pub(crate) fn set_owes_reset(&mut self, owes: bool) -> bool {
        let flags = self.flags;
        self.flags = if owes { flags | Self::OWES_RESET } else { flags & !Self::OWES_RESET };
        flags & Self::OWES_RESET != 0
    }

    pub(crate) fn loosen(&mut self) {
        self.flags |= Self::LOOSE;
    }

    #[inline]
    pub(crate) fn is_loose(&self) -> bool {
        self.flags & Self::LOOSE != 0
    }

    pub(crate) fn was_picked_up(&self) -> bool {
        self.flags & Self::PICKED_UP != 0
    }

    pub(crate) fn allows_sack(&self) -> bool {
        self.flags & Self::SACK != 0
    }

    #[inline]
    pub(crate) fn next(&self, side: Side) -> u32 {
        self.next[side as usize]
    }

    #[inline]
    pub(crate) fn ack(&self, side: Side) -> u32 {
        self.ack[side as usize]
    }

    /// As `side` last wrote it in a header.
    pub(crate) fn window_field(&self, side: Side) -> u16 {
        self.window[side as usize]
    }

    /// The bytes that `side` has room for.
    pub(crate) fn window(&self, side: Side) -> u32 {
        u32::from(self.window[side as usize]) << (self.scale[side as usize] & 15)
    }

    #[inline]
    fn is_in_window(&self, from: Side, seq: u32) -> bool {
        let peer = from.other() as usize;
        // One unit more, for rounding and for probes of a closed window.
        let window = (u32::from(self.window[peer]) + 1) << (self.scale[peer] & 15);
        !after(seq, self.ack[peer].wrapping_add(window))
    }

    /// RFC 9293 section 3.10.7.4: not beyond the window, nor acknowledging what was never sent.
    #[inline]
    fn is_plausible(&self, from: Side, segment: &Segment) -> bool {
        // A SYN-ACK can have acknowledged data in the SYN, which we did not count (RFC 7413).
        let was_sent = !after(segment.ack, self.next(from.other())) || segment.ack == self.ack(from);
        self.is_in_window(from, segment.seq) && was_sent
    }

    /// If the server's segment shows that the two ends have gone on without us, takes its word and says so.
    pub(crate) fn rejoin(&mut self, server: &Segment) -> bool {
        if self.is_loose() || self.is_plausible(Side::Inside, server) {
            return false;
        }
        let latest = |ours: u32, theirs: u32| if after(theirs, ours) { theirs } else { ours };
        let client = Side::Outside as usize;
        (self.next[client], self.ack[client]) =
            (latest(self.next[client], server.ack), latest(self.ack[client], server.seq));
        true
    }

    /// Takes in a segment that has ACK and neither SYN nor RST. False if its receiver will not.
    #[inline]
    pub(crate) fn observe(&mut self, from: Side, segment: &Segment) -> bool {
        let me = from as usize;
        if !self.is_plausible(from, segment) && !self.is_loose() {
            return false;
        }
        if after(segment.data_end(), self.next[me]) && !self.has_finished(from) {
            self.next[me] = segment.data_end();
        }
        // Window updates can overtake one another, and the peer may go by the widest.
        if !after(self.ack[me], segment.ack) {
            let least = if self.ack[me] == segment.ack { self.window[me] } else { 0 };
            (self.ack[me], self.window[me]) = (segment.ack, segment.window.max(least));
        }
        true
    }

    /// As `observe`, for a segment that may have FIN.
    #[inline]
    pub(crate) fn observe_closing(&mut self, from: Side, segment: &Segment) -> bool {
        let is_new_fin = segment.has(FIN) && after(segment.end(), self.ack(from.other()));
        if !segment.has(ACK) || (is_new_fin && !self.is_in_window(from, segment.seq)) || !self.observe(from, segment) {
            return false;
        }
        if is_new_fin {
            self.sent(from, segment.end(), true);
        }
        true
    }

    /// Records that `side` has sent all before `end`.
    pub(crate) fn sent(&mut self, side: Side, end: u32, fin: bool) {
        self.next[side as usize] = end;
        self.finished |= u8::from(fin) << side as u8;
    }

    /// Records an acknowledgement of all that the peer has sent, with the widest window.
    pub(crate) fn acknowledge_all(&mut self, side: Side) {
        (self.ack[side as usize], self.window[side as usize]) = (self.next(side.other()), u16::MAX);
    }

    /// Whether a RST could be at the exact number that its receiver expects (RFC 5961 section 3.2).
    pub(crate) fn is_reset_by(&self, from: Side, reset: &Segment) -> bool {
        // A RST that follows a FIN may reuse its number.
        let lowest = self.ack(from.other()).wrapping_sub(self.has_finished(from).into());
        let highest = if after(lowest, self.next(from)) { lowest } else { self.next(from) };
        reset.seq.wrapping_sub(lowest) <= highest.wrapping_sub(lowest)
    }

    pub(crate) fn has_finished(&self, side: Side) -> bool {
        self.finished & 1 << side as u8 != 0
    }

    pub(crate) fn is_finishing(&self) -> bool {
        self.finished != 0
    }

    pub(crate) fn both_finished(&self) -> bool {
        self.finished == 0b11
    }

    /// Whether all that `side` sent has arrived.
    pub(crate) fn is_acknowledged(&self, side: Side) -> bool {
        !after(self.next(side), self.ack(side.other()))
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.both_finished() && Side::BOTH.iter().all(|&side| self.is_acknowledged(side))
    }
}
