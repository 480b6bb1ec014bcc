//! Keys with a piece of a field in them. A request that repeats a query parameter has a variant for each value.

use std::hash::Hasher;

use ratewall_base::Seed;
use ratewall_shared::policy::{KeyTemplate, Piece};
use siphasher::sip128::Hasher128;

use super::{MatchInput, VARIABLE};
use crate::decide::claims::CLAIM;
use crate::request::View;
use crate::request::arguments::{self, DECODE, MAX_VALUES, Values};
use crate::work::Overrun;

impl MatchInput<'_> {
    /// Visits each distinct digest of the key, with the number of its variant.
    #[inline(never)]
    pub(in crate::decide) fn each_digest(
        &self,
        template: &KeyTemplate,
        seed: &Seed,
        mut visit: impl FnMut(usize, u64),
    ) -> Result<(), Overrun> {
        let Some(view) = self.request else { return Ok(()) };
        let mut digests = [0; MAX_VALUES];
        for variant in 0..MAX_VALUES {
            let (digest, variants) = self.digest_variant(template, variant, view, seed)?;
            if variants > MAX_VALUES {
                return Err(view.work.exhaust());
            }
            if !digests[..variant].contains(&digest) {
                view.work.spend(if variant == 0 { 0 } else { CLAIM })?;
                visit(variant, digest);
            }
            digests[variant] = digest;
            if variant + 1 == variants {
                break;
            }
        }
        Ok(())
    }

    /// Also says how many variants there are.
    fn digest_variant(
        &self,
        template: &KeyTemplate,
        mut variant: usize,
        view: &View<'_>,
        seed: &Seed,
    ) -> Result<(u64, usize), Overrun> {
        let (mut digest, mut variants) = (seed.digest(), 1_usize);
        for (part, piece) in template.pieces() {
            let Some(piece) = piece.filter(|&piece| *piece != Piece::Vlan) else {
                self.write_part(part, piece, &mut digest)?;
                continue;
            };
            // A mark before each byte and another at the end keep text from moving between variables.
            let values = write_piece(piece, &mut variant, view, |byte| digest.write(&[1, byte]))?;
            digest.write_u8(0);
            variants = variants.saturating_mul(values);
        }
        Ok((digest.finish128().h1, variants))
    }

    /// One variant of the key, as text for people.
    pub(in crate::decide) fn write_key(&self, template: &KeyTemplate, mut variant: usize, out: &mut Vec<u8>) {
        for (part, piece) in template.pieces() {
            match piece.zip(self.request) {
                _ if piece == Some(&Piece::Vlan) => out.extend(self.connection.vlan().to_string().as_bytes()),
                Some((piece, view)) => _ = write_piece(piece, &mut variant, view, |byte| out.push(byte)),
                None => self.write_value(part, out),
            }
        }
    }
}

/// Writes the value that `variant` chooses, and says how many there are.
fn write_piece(piece: &Piece, variant: &mut usize, view: &View<'_>, write: impl FnMut(u8)) -> Result<usize, Overrun> {
    let paid = |text: &[u8]| view.work.spend(VARIABLE + DECODE * text.len());
    match piece {
        Piece::Argument(name) => {
            let values = Values::of(name, view)?;
            let value = values.choose(variant);
            paid(value)?;
            arguments::decode(value).for_each(write);
            return Ok(values.len);
        }
        Piece::Segment(number) => {
            let segment = if view.has_ambiguous_path() { b"" } else { view.segment(*number) };
            paid(segment)?;
            segment.iter().copied().for_each(write);
        }
        // No part of a request.
        Piece::Vlan => {}
        Piece::AuthType => {
            let value = view.first_header(b"authorization");
            let scheme = &value[..memchr::memchr2(b' ', b'\t', value).unwrap_or(value.len())];
            paid(scheme)?;
            scheme.iter().map(u8::to_ascii_lowercase).for_each(write);
        }
    }
    Ok(1)
}
