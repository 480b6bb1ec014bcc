//! HPACK's Huffman code (RFC 7541 section 5.2).

/// The bits in each byte's code, from appendix B. The codes count up in order of length, and then of byte.
const LENGTHS: [u8; 256] = [
    13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28, 28, 28, 28, 28, 28,
    28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5, 5, 6, 6, 6, 6, 6, 6, 6, 7, 8, 15, 6, 12,
    10, 13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19, 13, 14, 6, 15, 5, 6,
    5, 6, 5, 6, 6, 6, 5, 7, 7, 6, 6, 6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13, 28, 20, 22, 20, 20, 22, 22,
    22, 23, 22, 23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21, 22, 23, 22, 23, 23, 24, 22, 21, 20,
    22, 22, 23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23, 22, 23, 23, 20, 22, 22, 22, 23, 22, 22, 23,
    26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25, 19, 21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28,
    27, 27, 27, 20, 24, 20, 21, 22, 21, 21, 23, 22, 22, 25, 25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28,
    27, 27, 27, 27, 27, 26,
];

/// The bytes in the order of their codes, each with its code in the high bits. Only the end mark comes after them.
static CODES: [(u32, u8); 256] = {
    let (mut codes, mut count, mut code, mut step) = ([(0, 0); 256], 0, 0, 0);
    while count < codes.len() {
        let (len, byte) = (step / 256, step % 256);
        if LENGTHS[byte] as usize == len {
            codes[count] = (code, byte as u8);
            code += 1 << (32 - len);
            count += 1;
        }
        step += 1;
    }
    codes
};
const END_MARK: u32 = u32::MAX << 2;

/// For each next eight bits, the byte whose code they begin with and its length, or a length of 0 if it is longer.
static SHORT_CODES: [(u8, u8); 256] = {
    let (mut short, mut bits, mut place) = ([(0, 0); 256], 0, 0);
    while bits < short.len() {
        if CODES[place + 1].0 <= (bits as u32) << 24 {
            place += 1;
            continue;
        }
        let byte = CODES[place].1;
        if LENGTHS[byte as usize] <= 8 {
            short[bits] = (byte, LENGTHS[byte as usize]);
        }
        bits += 1;
    }
    short
};

/// `None` if it has the end mark, or is padded with anything but up to seven ones.
pub(super) fn decode(mut input: &[u8]) -> Option<Vec<u8>> {
    let mut text = Vec::with_capacity(input.len() * 8 / 5);
    // The next `count` bits are at the top.
    let (mut bits, mut count) = (0u64, 0);
    loop {
        while count <= 56
            && let Some(&byte) = input.split_off_first()
        {
            bits |= u64::from(byte) << (56 - count);
            count += 8;
        }
        let (byte, len) = match SHORT_CODES[(bits >> 56) as usize] {
            (_, 0) => long_code((bits >> 32) as u32)?,
            short => short,
        };
        if len > count {
            return (count < 8 && bits.leading_ones() == u32::from(count)).then_some(text);
        }
        text.push(byte);
        bits <<= len;
        count -= len;
    }
}

fn long_code(bits: u32) -> Option<(u8, u8)> {
    let (_, byte) = CODES[CODES.partition_point(|&(code, _)| code <= bits) - 1];
    (bits < END_MARK).then_some((byte, LENGTHS[usize::from(byte)]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pair_of_codes_decodes() {
        for (&(first, a), &(second, b)) in CODES.iter().flat_map(|first| CODES.iter().map(move |next| (first, next))) {
            let [split, len] = [a, b].map(|byte| usize::from(LENGTHS[usize::from(byte)]));
            let bits = u64::from(first) << 32 | u64::from(second) << 32 >> split | u64::MAX >> (split + len);
            assert_eq!(decode(&bits.to_be_bytes()[..(split + len).div_ceil(8)]), Some(vec![a, b]));
        }
        assert_eq!((CODES[0], CODES[255]), ((0, b'0'), (0x3fff_fffe << 2, 22)));
    }

    #[test]
    fn bad_padding_and_the_end_mark_are_refused() {
        assert_eq!((decode(&[0x1f]), decode(&[])), (Some(b"a".into()), Some(Vec::new())));
        for bad in [&[0x18][..], &[0x1f, 0xff], &[0xff; 4], &[0xff, 0xff, 0xff, 0xfc, 0x7f]] {
            assert_eq!(decode(bad), None, "{bad:x?}");
        }
    }
}
