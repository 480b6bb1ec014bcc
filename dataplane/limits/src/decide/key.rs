//! From a rule's key and a connection or request to an entry in the key table.

mod pieces;

use std::cell::{Cell, OnceCell};
use std::hash::Hasher;

use ratewall_base::{Address, Seed};
use ratewall_shared::policy::{Country, Field, KeyPart, KeyTemplate, Piece, Protocol};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::refs::{RefList, RefLists, ServerName};
use crate::ids::{LimitId, ServiceId, Slot};
use crate::policy::patterns::{Matches, Set};
use crate::policy::{Class, CompiledPolicy, Condition, Connection, Key, Rule};
use crate::request::View;
use crate::store::{KeyId, KeyTable, Owner};
use crate::ticks::Ticks;
use crate::work::Overrun;

/// User names are told apart by this many bytes.
const AUTH_ROOM: usize = 768;

/// The work to hash a variable of a request, and each of its bytes. A host is hashed a byte at a time.
const VARIABLE: usize = 20;
const BYTE: usize = 1;
const HOST_BYTE: usize = 5;

/// The digests of a request's latest keys, with their numbers. Many rules on one long cookie hash it once.
pub(super) type Digests = [Cell<Option<(u32, u64)>>; 8];

/// Whom a decision is about.
pub(crate) struct MatchInput<'a> {
    policy: &'a CompiledPolicy,
    connection: &'a Connection,
    service: ServiceId,
    request: Option<&'a View<'a>>,
    digests: Option<&'a Digests>,
    server_name: &'a [u8],
    /// Where the flow's own buckets are.
    refs: RefList,
    country: OnceCell<Option<Country>>,
    /// The key `$ip`, under no rule yet.
    client_key: OnceCell<KeyId>,
}

impl<'a> MatchInput<'a> {
    #[inline]
    pub(crate) fn new(policy: &'a CompiledPolicy, connection: &'a Connection, service: ServiceId) -> Self {
        let (refs, country, client_key) = (RefList::EMPTY, OnceCell::new(), OnceCell::new());
        Self { policy, connection, service, request: None, digests: None, server_name: b"", refs, country, client_key }
    }

    #[inline]
    pub(super) fn with(self, request: Option<&'a View<'a>>, refs: RefList) -> Self {
        Self { request, refs, ..self }
    }

    #[inline]
    pub(super) fn named(self, name: Option<&'a ServerName>) -> Self {
        Self { server_name: name.map_or(b"", ServerName::text), ..self }
    }

    #[inline]
    pub(super) fn remembering(self, digests: &'a Digests) -> Self {
        Self { digests: Some(digests), ..self }
    }

    pub(super) fn may_meet(&self, rule: &Rule) -> bool {
        rule.may_apply(self.connection, self.service, || self.country())
    }

    #[inline(always)]
    pub(super) fn meets(&self, rule: &Rule, matches: &Matches) -> bool {
        rule.applies(self.connection, self.service, matches, || self.country())
    }

    pub(crate) fn passes(&self, condition: &Condition, found: &Set) -> bool {
        condition.holds(self.connection, self.service, |pattern| found.contains(pattern), || self.country())
    }

    fn country(&self) -> Option<Country> {
        *self.country.get_or_init(|| {
            self.policy.countries.as_ref()?.of(self.policy.clients.host(self.connection.client).0.into())
        })
    }

    /// Adds a variable's value to `out`, as text for scripts and people.
    pub(super) fn write_value(&self, part: &KeyPart, out: &mut Vec<u8>) {
        let Connection { client, client_port, server, port, .. } = *self.connection;
        let endpoint = |address: Address, port| std::net::SocketAddr::new(address.into(), port);
        match (part, self.request) {
            (KeyPart::Text(text), _) => out.extend(text.as_bytes()),
            (KeyPart::Ip, _) => out.extend(self.policy.clients.name_of(client).as_bytes()),
            (KeyPart::Port, _) => out.extend(port.to_string().as_bytes()),
            (KeyPart::Service, _) => out.extend(self.policy.scopes[self.service.index()].name.as_bytes()),
            (KeyPart::Country, _) => out.extend(self.country().into_iter().flatten()),
            (KeyPart::Sni, _) => out.extend(self.server_name),
            (KeyPart::Flow, _) => {
                out.extend(format!("{}>{}", endpoint(client, client_port), endpoint(server, port)).as_bytes())
            }
            (KeyPart::Request(Field::Host), Some(view)) => {
                out.extend(view.value(&Field::Host).iter().map(u8::to_ascii_lowercase))
            }
            (KeyPart::Request(field), Some(view)) if view.has_ambiguous_path() => {
                out.extend(view.with_parameters().value(field))
            }
            (KeyPart::Request(field), Some(view)) => out.extend(view.value(field)),
            (KeyPart::Protocol, Some(view)) => out.extend(view.request.version),
            (KeyPart::AuthUser, Some(view)) => out.extend(view.auth_user(&mut [0; AUTH_ROOM]).unwrap_or_default()),
            (_, None) => {}
        }
    }

    /// The rule's key for this input. `None` if its entries are not found by one key, or it overran the request's work.
    #[inline(always)]
    pub(super) fn key(&self, rule: &Rule, seed: &Seed) -> Option<KeyId> {
        match &rule.key {
            Key::None | Key::Flow | Key::Pieces(_) => None,
            Key::Client => {
                let key = || {
                    let (host, prefix) = self.policy.clients.host(self.connection.client);
                    of_network(LimitId::CLIENT, host, prefix, seed)
                };
                Some(self.client_key.get_or_init(key).under(rule.limit_id))
            }
            Key::Text(template, id) => {
                let known = self.digests.map(|digests| &digests[*id as usize % digests.len()]);
                let digest = match known.and_then(Cell::get) {
                    Some((of, digest)) if of == *id => digest,
                    _ => {
                        let digest = self.digest(template, seed).ok()?;
                        known.inspect(|known| known.set(Some((*id, digest))));
                        digest
                    }
                };
                Some(KeyId::digest(rule.limit_id, digest))
            }
        }
    }

    /// The rule's entry for this input, pinned. `None` if there is no room for it, or its key overran the request's work.
    pub(super) fn pin(&self, rule: &Rule, keys: &KeyTable, refs: &RefLists, now: Ticks) -> Option<Slot> {
        let known = match &rule.key {
            Key::None => self.policy.limit(rule.limit).slot,
            Key::Client | Key::Text(..) | Key::Pieces(_) => return keys.pin(self.key(rule, &keys.seed)?, now),
            Key::Flow => match refs.own_bucket(self.refs, rule.limit_id, keys) {
                Some(slot) => slot,
                None => return keys.add_owned(Owner::Flow, KeyId::of_flow(rule.limit_id)),
            },
        };
        keys.entry(known).pin().then_some(known)
    }

    #[inline(never)]
    fn digest(&self, template: &KeyTemplate, seed: &Seed) -> Result<u64, Overrun> {
        let mut digest = seed.digest();
        for (part, piece) in template.pieces() {
            self.write_part(part, piece, &mut digest)?;
        }
        self.request.map_or(Ok(()), |view| view.work.check())?;
        Ok(digest.finish128().h1)
    }

    #[inline(always)]
    fn write_part(&self, part: &KeyPart, piece: Option<&Piece>, digest: &mut SipHasher13) -> Result<(), Overrun> {
        let policy = self.policy;
        let Connection { client, client_port, server, port, protocol, .. } = *self.connection;
        // Digests are kept in state files, so what goes into them must never change.
        self.request.map_or(Ok(()), |view| view.work.spend(VARIABLE))?;
        match (part, self.request) {
            (KeyPart::Ip, _) => digest.write_u128(policy.clients.identify(client).0),
            (KeyPart::Country, _) => digest.write(&self.country().unwrap_or_default()),
            (KeyPart::Port, _) if piece == Some(&Piece::Vlan) => digest.write_u16(self.connection.vlan()),
            (KeyPart::Port, _) => digest.write_u16(port),
            (KeyPart::Sni, _) => write_text(digest, self.server_name),
            // By name, because a reload can renumber services.
            (KeyPart::Service, _) => write_text(digest, policy.scopes[self.service.index()].name.as_bytes()),
            (KeyPart::Flow, _) => {
                digest.write_u128(client.0);
                digest.write_u128(server.0);
                let protocol = match protocol {
                    Protocol::Tcp => 0,
                    Protocol::Udp => 1,
                    Protocol::Other(number) => 2 + u64::from(number),
                };
                digest.write_u64(u64::from(client_port) << 32 | u64::from(port) << 16 | protocol);
            }
            (KeyPart::Request(field), Some(view)) => write_field(digest, field, view)?,
            (KeyPart::Protocol, Some(view)) => write_text(digest, view.request.version),
            (KeyPart::AuthUser, Some(view)) => {
                write_text(digest, view.auth_user(&mut [0; AUTH_ROOM]).unwrap_or_default());
            }
            (KeyPart::Text(_), _) | (_, None) => {}
        }
        Ok(())
    }
}

/// Each value goes in with its length, so that text moved from one variable to the next is another key.
fn write_text(digest: &mut SipHasher13, text: &[u8]) {
    digest.write_u32(text.len() as u32);
    digest.write(text);
}

#[inline(always)]
fn write_field(digest: &mut SipHasher13, field: &Field, view: &View<'_>) -> Result<(), Overrun> {
    let text = view.value(field);
    view.work.spend(text.len() * if *field == Field::Host { HOST_BYTE } else { BYTE })?;
    match field {
        Field::Host => {
            digest.write_u32(text.len() as u32);
            text.iter().for_each(|byte| digest.write_u8(byte.to_ascii_lowercase()));
        }
        // All such requests share a key, so that none can choose a fresh one.
        Field::Path | Field::Url if view.has_ambiguous_path() => write_text(digest, b""),
        Field::Url => {
            digest.write_u32(view.path_len() as u32);
            write_text(digest, text);
        }
        _ => write_text(digest, text),
    }
    Ok(())
}

fn finish(limit_id: LimitId, digest: &SipHasher13) -> KeyId {
    KeyId::digest(limit_id, digest.finish128().h1)
}

pub(super) fn of_text(limit_id: LimitId, text: &[u8], seed: &Seed) -> KeyId {
    let mut digest = seed.digest();
    digest.write(text);
    finish(limit_id, &digest)
}

/// A guess at [`of_client`] that needs no look-up. `None` if no client has limits.
#[inline(always)]
pub(crate) fn prefetchable_client(address: Address, policy: &CompiledPolicy, seed: &Seed) -> Option<KeyId> {
    let default = &policy.clients.classes[0];
    if default.has_limits() || policy.clients.classes.len() > 1 {
        Some(of_client(address, default, policy, seed))
    } else {
        None
    }
}

/// The entry that holds a client's `[client]` limits.
#[inline(always)]
pub(super) fn of_client(address: Address, class: &Class, policy: &CompiledPolicy, seed: &Seed) -> KeyId {
    match address.is_v4() && class.own_prefix == 0 {
        true => KeyId::ipv4(LimitId::CLIENT, policy.clients.identify(address)),
        false => of_any_client(address, class, policy, seed),
    }
}

#[inline(never)]
fn of_any_client(address: Address, class: &Class, policy: &CompiledPolicy, seed: &Seed) -> KeyId {
    match policy.clients.host(address) {
        (host, prefix) if class.own_prefix > prefix => by_digest(LimitId::CLIENT, host, class.own_prefix, seed),
        (host, prefix) => of_network(LimitId::CLIENT, host, prefix, seed),
    }
}

#[inline]
fn of_network(limit_id: LimitId, address: Address, prefix: u8, seed: &Seed) -> KeyId {
    let network = address.masked(prefix);
    if address.is_v4() {
        KeyId::ipv4(limit_id, network)
    } else if prefix <= 64 {
        KeyId::ipv6(limit_id, network)
    } else {
        by_digest(limit_id, address, prefix, seed)
    }
}

fn by_digest(limit_id: LimitId, address: Address, prefix: u8, seed: &Seed) -> KeyId {
    let mut digest = seed.digest();
    digest.write_u8(prefix);
    digest.write_u128(address.masked(prefix).0);
    finish(limit_id, &digest)
}
