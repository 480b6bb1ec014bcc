//! Finishes packets that were captured before segmentation offload, with an IP length of 0.

use ratewall_shared::policy::Protocol;

use crate::headers::{Headers, array, be16};
use crate::link::Captured;

const MAX_IP_PACKET: usize = 65_535;
/// Linux builds packets of up to 512 KiB. A record that claims more than this is left as it is.
const MAX_OFFLOADED: usize = 1 << 20;
const FIN: u8 = 0x01;

/// Emits `frame` with its true IP length, as several segments if that is more than the field holds.
pub(crate) fn fill_in_length(mut frame: Captured, headers: Option<&Headers>, mut emit: impl FnMut(Captured)) {
    let Some((headers, payload_at)) = headers.and_then(|headers| Some((headers, unfinished(&frame, headers)?))) else {
        return emit(frame);
    };
    let whole = frame.bytes.len() + frame.missing;
    if whole - headers.ip_at <= MAX_IP_PACKET {
        set_length(&mut frame, headers);
        return emit(frame);
    }

    let Some(tcp_at) = headers.transport.as_ref().map(|transport| transport.at) else {
        return emit(frame);
    };
    let first_sequence = array(&frame.bytes, tcp_at + 4).map_or(0, u32::from_be_bytes);
    let step = MAX_IP_PACKET - (payload_at - headers.ip_at);
    for start in (payload_at..whole).step_by(step) {
        let end = whole.min(start + step);
        let present = frame.bytes.get(start..end.min(frame.bytes.len())).unwrap_or_default();
        let mut bytes = [&frame.bytes[..payload_at], present].concat();
        let sequence = first_sequence.wrapping_add((start - payload_at) as u32);
        bytes[tcp_at + 4..tcp_at + 8].copy_from_slice(&sequence.to_be_bytes());
        if end < whole {
            bytes[tcp_at + 13] &= !FIN;
        }
        let mut segment = Captured { bytes, missing: end - start - present.len(), timestamp: frame.timestamp };
        set_length(&mut segment, headers);
        emit(segment);
    }
}

/// Where the payload starts, if this is a TCP segment whose IP length was left at 0.
fn unfinished(frame: &Captured, headers: &Headers) -> Option<usize> {
    let tcp = headers.transport.as_ref().filter(|transport| transport.protocol == Protocol::Tcp)?;
    let payload_at = tcp.at + usize::from(frame.bytes.get(tcp.at + 12)? >> 4).max(5) * 4;
    let is_unfinished = be16(&frame.bytes, length_at(headers))? == 0
        && payload_at <= frame.bytes.len().min(MAX_IP_PACKET / 2)
        && frame.bytes.len() + frame.missing <= MAX_OFFLOADED;
    is_unfinished.then_some(payload_at)
}

fn length_at(headers: &Headers) -> usize {
    headers.ip_at + if headers.source.is_ipv4() { 2 } else { 4 }
}

fn set_length(frame: &mut Captured, headers: &Headers) {
    let uncounted = headers.ip_at + if headers.source.is_ipv4() { 0 } else { 40 };
    let length = (frame.bytes.len() + frame.missing - uncounted) as u16;
    let at = length_at(headers);
    frame.bytes[at..at + 2].copy_from_slice(&length.to_be_bytes());
}
