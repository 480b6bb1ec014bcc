//! Vector instructions, chosen at run time so that one binary runs everywhere.
#![allow(unsafe_code)]

use wide::i8x16;

/// Work that gains from wide vectors. It is compiled once for each instruction set.
pub(crate) trait Work {
    type Output;

    /// Must be `#[inline(always)]`, as must all that it calls with `vectors`.
    fn run(self, vectors: impl Vectors) -> Self::Output;
}

pub(crate) trait Vectors: Copy {
    /// One bit for each byte of `block` that equals `byte`.
    fn find(self, block: &[u8; 64], byte: u8) -> u64;

    /// Whether `block` has `byte` in a place where `other` does not have `other_byte`.
    #[inline(always)]
    fn has_unpaired(self, block: &[u8; 64], byte: u8, other: &[u8; 64], other_byte: u8) -> bool {
        self.find(block, byte) & !self.find(other, other_byte) != 0
    }
}

#[inline(always)]
pub(crate) fn with_widest<W: Work>(work: W) -> W::Output {
    #[cfg(target_arch = "x86_64")]
    if avx2::is_supported() {
        // SAFETY: the CPU has all that it needs.
        return unsafe { avx2::run(work) };
    }
    with_baseline(work)
}

#[inline(never)]
fn with_baseline<W: Work>(work: W) -> W::Output {
    work.run(Baseline)
}

/// SSE2 or NEON.
#[derive(Clone, Copy)]
struct Baseline;

impl Vectors for Baseline {
    #[inline(always)]
    fn find(self, block: &[u8; 64], byte: u8) -> u64 {
        use wide::CmpEq;
        let part = |bytes: &[u8; 16]| bytemuck::cast::<_, i8x16>(*bytes).cmp_eq(i8x16::splat(byte as i8)).move_mask();
        block.as_chunks().0.iter().rev().fold(0, |bits, bytes| bits << 16 | u64::from(part(bytes) as u16))
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::{
        __m256i, _mm256_andnot_si256, _mm256_cmpeq_epi8, _mm256_movemask_epi8, _mm256_or_si256, _mm256_set1_epi8,
    };
    use std::sync::LazyLock;

    use super::{Vectors, Work};

    /// Only `run` makes one, so having one proves that the CPU has AVX2.
    #[derive(Clone, Copy)]
    struct Avx2;

    #[inline(always)]
    pub(super) fn is_supported() -> bool {
        static IS_SUPPORTED: LazyLock<bool> = LazyLock::new(|| {
            is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("bmi2")
        });
        *IS_SUPPORTED
    }

    #[target_feature(enable = "avx2,bmi1,bmi2")]
    pub(super) fn run<W: Work>(work: W) -> W::Output {
        work.run(Avx2)
    }

    impl Vectors for Avx2 {
        #[inline(always)]
        fn find(self, block: &[u8; 64], byte: u8) -> u64 {
            let [low, high]: [__m256i; 2] = bytemuck::cast(*block);
            // SAFETY: see `Avx2`.
            unsafe {
                let wanted = _mm256_set1_epi8(byte as i8);
                let low = _mm256_movemask_epi8(_mm256_cmpeq_epi8(low, wanted)) as u32;
                let high = _mm256_movemask_epi8(_mm256_cmpeq_epi8(high, wanted)) as u32;
                u64::from(high) << 32 | u64::from(low)
            }
        }

        #[inline(always)]
        fn has_unpaired(self, block: &[u8; 64], byte: u8, other: &[u8; 64], other_byte: u8) -> bool {
            let [[low, high], [other_low, other_high]]: [[__m256i; 2]; 2] = bytemuck::cast([*block, *other]);
            // SAFETY: see `Avx2`.
            unsafe {
                let (wanted, partner) = (_mm256_set1_epi8(byte as i8), _mm256_set1_epi8(other_byte as i8));
                let low = _mm256_andnot_si256(_mm256_cmpeq_epi8(other_low, partner), _mm256_cmpeq_epi8(low, wanted));
                let high = _mm256_andnot_si256(_mm256_cmpeq_epi8(other_high, partner), _mm256_cmpeq_epi8(high, wanted));
                _mm256_movemask_epi8(_mm256_or_si256(low, high)) != 0
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Find([u8; 64], u8);

    impl Work for Find {
        type Output = u64;

        fn run(self, vectors: impl Vectors) -> u64 {
            vectors.find(&self.0, self.1)
        }
    }

    #[test]
    fn every_instruction_set_finds_the_same_bytes() {
        let block = std::array::from_fn(|at| (at * at % 23 * 11) as u8);
        for byte in 0..=255 {
            let expected = (0..64).filter(|&at| block[at] == byte).map(|at| 1 << at).sum::<u64>();
            assert_eq!([with_widest(Find(block, byte)), with_baseline(Find(block, byte))], [expected; 2]);
        }
    }
}
