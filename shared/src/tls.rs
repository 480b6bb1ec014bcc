//! Certificates and their keys, in the forms that OpenSSL reads.
//!
//! No message quotes a file, and so the parsers' own errors are left out.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SigningKey};
use yasna::tags::TAG_UTCTIME;
use yasna::{ASN1Result, BERReader, Tag};

use crate::policy::{Certificate, Pem};
use crate::stats::CertificateStats;

const DAY: i64 = 86_400;
/// The shipped alert has the same. An ACME client renews a certificate of 90 days when 30 are left.
const WARN_BEFORE_EXPIRY: i64 = 14 * DAY;

/// Places among a certificate's signed fields, after its version (RFC 5280, 4.1).
const VALIDITY: usize = 3;
const PUBLIC_KEY: usize = 5;

const RSA: &[u64] = &[1, 2, 840, 113_549, 1, 1, 1];
const ELLIPTIC: &[u64] = &[1, 2, 840, 10_045, 2, 1];

struct Curve {
    /// As DER.
    name: &'static [u8],
    /// The last bytes of its order, by which it is known where its parameters are spelt out.
    order: u128,
    /// Of a private key, and of one coordinate.
    size: usize,
}

const CURVES: [Curve; 2] = [
    Curve {
        name: b"\x06\x08\x2A\x86\x48\xCE\x3D\x03\x01\x07",
        order: 0xBCE6_FAAD_A717_9E84_F3B9_CAC2_FC63_2551,
        size: 32,
    },
    Curve { name: b"\x06\x05\x2B\x81\x04\x00\x22", order: 0x581A_0DB2_48B0_A77A_ECEC_196A_CCC5_2973, size: 48 },
];

/// The chain with its key, once that is known to fit.
pub fn load(source: &Certificate) -> Result<CertifiedKey, String> {
    let chain = chain(&source.chain)?;
    let (_, key) = usable_key(source, &chain[0])?;
    Ok(CertifiedKey::new(chain, key))
}

/// The key, for a library that takes PEM text and reads fewer forms.
pub fn plain_key(source: &Certificate) -> Result<String, String> {
    let (key, _) = usable_key(source, &chain(&source.chain)?[0])?;
    let label = if matches!(key, PrivateKeyDer::Pkcs1(_)) { "RSA PRIVATE KEY" } else { "PRIVATE KEY" };
    let text = base64::engine::general_purpose::STANDARD.encode(key.secret_der());
    Ok(format!("-----BEGIN {label}-----\n{text}\n-----END {label}-----\n"))
}

/// Whether the first certificate's key is RSA, and then its modulus. Otherwise the whole public key.
pub fn modulus(chain: &Pem) -> Option<(bool, Vec<u8>)> {
    let public = PublicKey::of(self::chain(chain).ok()?.first()?).ok()?;
    if public.algorithm != RSA {
        return Some((false, public.bits));
    }
    let numbers = yasna::parse_ber(&public.bits, |key| key.collect_sequence_of(|number| number.read_bigint_bytes()));
    Some((true, without_zeros(&numbers.ok()?.first()?.0).to_vec()))
}

impl CertificateStats {
    /// `None` unless `chain` begins with a certificate whose dates can be read.
    #[doc(hidden)]
    pub fn of(chain: &Pem, used_by: &str, service: Option<&str>) -> Option<Self> {
        let expires_at = not_after(self::chain(chain).ok()?.first()?).ok()?;
        Some(Self { used_by: used_by.into(), service: service.map(Into::into), file: chain.origin.clone(), expires_at })
    }

    /// If it has expired, or is about to.
    #[doc(hidden)]
    pub fn warning(&self, now: SystemTime) -> Option<String> {
        let left = self.expires_at - now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as i64;
        let state = match left {
            ..0 => format!("has expired (days since: {})", -left / DAY),
            0..WARN_BEFORE_EXPIRY => format!("expires soon (days left: {})", left / DAY),
            _ => return None,
        };
        Some(format!("{}: the certificate {state}; renew it, and reload", self.file))
    }
}

/// In seconds since 1970 (RFC 5280, 4.1.2.5).
fn not_after(certificate: &[u8]) -> ASN1Result<i64> {
    let dates = fields(&signed_field(certificate, VALIDITY)?)?;
    yasna::parse_ber(dates.get(1).map_or(&[], Vec::as_slice), |date| match date.lookahead_tag()? {
        TAG_UTCTIME => Ok(date.read_utctime()?.datetime().unix_timestamp()),
        _ => Ok(date.read_generalized_time()?.datetime().unix_timestamp()),
    })
}

/// The one at `place` in a certificate's signed part, still encoded. Empty if there is none.
fn signed_field(certificate: &[u8], place: usize) -> ASN1Result<Vec<u8>> {
    let fields = fields(fields(certificate)?.first().map_or(&[], Vec::as_slice))?;
    let has_version = fields.first().is_some_and(|first| first.starts_with(&[0xA0]));
    Ok(fields.get(place + usize::from(has_version)).cloned().unwrap_or_default())
}

/// The cure for a file that is not text.
pub fn not_pem(path: &str, bytes: &[u8]) -> String {
    let file = shell_word(path);
    // After the outer length, PKCS#12 has its version, 3. A key has a lower one, and a certificate a sequence.
    let inner = bytes.get(1).and_then(|&length| bytes.get(2 + usize::from(length.saturating_sub(0x80))..));
    let command = match inner {
        Some([2, 1, 3, ..]) => format!("openssl pkcs12 -in {file} -nodes -out new.pem"),
        Some([2, 1, ..]) => format!("openssl pkey -inform DER -in {file} -out new.key"),
        _ => format!("openssl x509 -inform DER -in {file} -out new.pem"),
    };
    format!("is not in PEM form; convert it with `{command}`, and give the new file")
}

fn chain(pem: &Pem) -> Result<Vec<CertificateDer<'static>>, String> {
    let (file, word) = (&pem.origin, shell_word(&pem.origin));
    let chain = CertificateDer::pem_slice_iter(pem.text.as_bytes()).collect::<Result<Vec<_>, _>>().ok();
    if pem.text.contains("-----BEGIN TRUSTED CERTIFICATE") {
        return Err(format!(
            "{file}: the certificate has OpenSSL's trust settings; take them off with \
             `openssl x509 -in {word} -out new.pem`, and give the new file with any intermediates added"
        ));
    }
    chain.filter(|chain| !chain.is_empty()).ok_or_else(|| {
        format!("{file}: no whole certificate in it; give the site's, then any intermediates, in PEM form")
    })
}

fn usable_key(
    source: &Certificate,
    first: &CertificateDer<'_>,
) -> Result<(PrivateKeyDer<'static>, Arc<dyn SigningKey>), String> {
    let (chain_file, file, word) = (&source.chain.origin, &source.key.origin, shell_word(&source.key.origin));
    let public = PublicKey::of(first)
        .map_err(|_| format!("{chain_file}: its first certificate is not sound X.509; have it issued again"))?;
    let written = PrivateKeyDer::from_pem_slice(source.key.text.as_bytes()).map_err(|_| {
        match source.key.text.contains("ENCRYPTED") {
            true => format!(
                "{file}: the key has a passphrase; take that off with `openssl pkey -in {word} -out new.key`, and \
                 give the new file as the key"
            ),
            false => format!("{file}: no whole private key in it; give the certificate's key, in PEM form"),
        }
    })?;
    // Some programs put one form under another's label.
    let written = PrivateKeyDer::try_from(written.secret_der().to_vec()).unwrap_or(written);
    let mismatch = || {
        format!(
            "{file}: this key does not match the first certificate in {chain_file}; \
             give that certificate's key, and put the site's certificate before any intermediates"
        )
    };
    let Some(curve) = public.curve() else {
        let key = signing_key(&written).ok_or_else(|| match public.algorithm != ELLIPTIC && elliptic(&written).is_ok() {
            true => mismatch(),
            false => format!(
                "{file}: this kind of key cannot be used, nor converted; have a certificate issued for RSA of 2,048, \
                 3,072 or 4,096 bits, P-256, P-384 or Ed25519. This makes a key and a request: `openssl req -new \
                 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout new.key -out new.csr`"
            ),
        })?;
        let is_its = key.public_key().is_some_and(|info| *info == *public.info);
        return if is_its { Ok((written, key)) } else { Err(mismatch()) };
    };
    let (secret, own_point) = elliptic(&written).map_err(|_| mismatch())?;
    // ring wants the whole public point beside the secret, and checks that they belong together.
    let is_whole = |point: &&Vec<u8>| point.len() == 1 + 2 * curve.size;
    let Some(point) = [Some(&public.bits), own_point.as_ref()].into_iter().flatten().find(is_whole) else {
        return Err(format!(
            "{file}: neither this key nor its certificate has the whole public key; add it with \
             `openssl ec -in {word} -conv_form uncompressed -out new.key`, and give the new file as the key"
        ));
    };
    let compressed = [&[2 + point[point.len() - 1] % 2], &point[1..=curve.size]].concat();
    let plain = PrivateKeyDer::Pkcs8(curve.pkcs8(&secret, &point[1..]).into());
    let key = signing_key(&plain).filter(|_| public.bits == *point || public.bits == compressed);
    Ok((plain, key.ok_or_else(mismatch)?))
}

fn signing_key(key: &PrivateKeyDer<'_>) -> Option<Arc<dyn SigningKey>> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds far faster than aws-lc")]
    let provider = rustls::crypto::ring::default_provider();
    provider.key_provider.load_private_key(key.clone_key()).ok()
}

struct PublicKey {
    /// The whole SubjectPublicKeyInfo.
    info: Vec<u8>,
    algorithm: Vec<u64>,
    parameters: Vec<u8>,
    bits: Vec<u8>,
}

impl PublicKey {
    fn of(certificate: &[u8]) -> ASN1Result<Self> {
        let info = signed_field(certificate, PUBLIC_KEY)?;
        let ((algorithm, parameters), (bits, _)) = yasna::parse_ber(&info, |info| {
            info.read_sequence(|info| Ok((read_algorithm(info.next())?, info.next().read_bitvec_bytes()?)))
        })?;
        Ok(Self { info, algorithm, parameters, bits })
    }

    fn curve(&self) -> Option<&'static Curve> {
        let is_it = |curve: &&Curve| {
            self.parameters == curve.name || self.parameters.windows(16).any(|part| part == curve.order.to_be_bytes())
        };
        CURVES.iter().find(is_it).filter(|_| self.algorithm == ELLIPTIC)
    }
}

impl Curve {
    fn pkcs8(&self, secret: &[u8], coordinates: &[u8]) -> Vec<u8> {
        // Some programs write the secret as a number, with fewer zeros before it or more.
        let secret = without_zeros(secret);
        let secret = [&vec![0; self.size.saturating_sub(secret.len())], secret].concat();
        let point = [&[4], coordinates].concat();
        let inner = yasna::construct_der(|key| {
            key.write_sequence(|key| {
                key.next().write_u8(1);
                key.next().write_bytes(&secret);
                key.next().write_tagged(Tag::context(1), |public| public.write_bitvec_bytes(&point, 8 * point.len()));
            });
        });
        yasna::construct_der(|key| {
            key.write_sequence(|key| {
                key.next().write_u8(0);
                key.next().write_sequence(|algorithm| {
                    algorithm.next().write_oid(&ELLIPTIC.to_vec().into());
                    algorithm.next().write_der(self.name);
                });
                key.next().write_bytes(&inner);
            });
        })
    }
}

/// An elliptic key's secret, and its public point if it has that (RFC 5915, 3).
fn elliptic(key: &PrivateKeyDer<'_>) -> ASN1Result<(Vec<u8>, Option<Vec<u8>>)> {
    let octets =
        |field: Option<&Vec<u8>>| yasna::parse_ber(field.map_or(&[], Vec::as_slice), |field| field.read_bytes());
    let mut parts = fields(key.secret_der())?;
    if matches!(key, PrivateKeyDer::Pkcs8(_)) {
        parts = fields(&octets(parts.get(2))?)?;
    }
    let point = parts.iter().find_map(|part| {
        yasna::parse_ber(part, |part| part.read_tagged(Tag::context(1), |point| point.read_bitvec_bytes())).ok()
    });
    Ok((octets(parts.get(1))?, point.map(|(bits, _)| bits)))
}

/// Those of a sequence, each still encoded.
fn fields(sequence: &[u8]) -> ASN1Result<Vec<Vec<u8>>> {
    yasna::parse_ber(sequence, |sequence| sequence.collect_sequence_of(|field| field.read_der()))
}

fn read_algorithm(reader: BERReader<'_, '_>) -> ASN1Result<(Vec<u64>, Vec<u8>)> {
    reader.read_sequence(|algorithm| {
        let name = algorithm.next().read_oid()?.components().clone();
        Ok((name, algorithm.read_optional(|parameters| parameters.read_der())?.unwrap_or_default()))
    })
}

fn without_zeros(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|&&byte| byte == 0).count()..]
}

fn shell_word(path: &str) -> String {
    let is_plain = path.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { path.to_owned() } else { format!("'{}'", path.replace('\'', r"'\''")) }
}
