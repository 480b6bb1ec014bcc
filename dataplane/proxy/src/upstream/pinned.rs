//! NTLM and Negotiate log in a connection, not a request (RFC 4559 section 6). Whoever used it next would be that user.

use std::cell::RefCell;
use std::net::SocketAddr;

use http::HeaderMap;
use http::header::{AUTHORIZATION, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, WWW_AUTHENTICATE};
use ratewall_limits::ProxiedRequest;

use super::ServerConn;
use crate::conn::SERVERS_PER_CLIENT;
use crate::tls::TransportId;

const SCHEMES: [&[u8]; 3] = [b"NTLM", b"Negotiate", b"Kerberos"];

/// Whether a request or a response is part of such a login.
pub(super) fn is_login(headers: &HeaderMap) -> bool {
    let names = [AUTHORIZATION, WWW_AUTHENTICATE, PROXY_AUTHORIZATION, PROXY_AUTHENTICATE];
    let values = headers.iter().filter(|(name, _)| names.contains(name)).map(|(_, value)| value.as_bytes());
    let mut offers = values.flat_map(|value| value.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii);
    offers.any(|offer| {
        SCHEMES.iter().any(|scheme| offer.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme)))
    })
}

/// The idle connections to servers that one client's connection has to itself, with the most lately used last.
#[derive(Default)]
pub(super) struct PinnedConns(RefCell<Vec<ServerConn>>);

impl PinnedConns {
    pub(super) fn has(&self, server: SocketAddr, transport: TransportId) -> bool {
        self.0.borrow().iter().any(|each| each.leads_to(server, transport))
    }

    /// A login takes several requests, and holds on one server only.
    pub(super) fn steer(&self, admitted: &mut ProxiedRequest) {
        self.0.borrow().iter().filter(|each| each.is_usable()).for_each(|each| admitted.prefer(each.to));
    }

    pub(super) fn take(&self, server: SocketAddr, transport: TransportId) -> Option<ServerConn> {
        let mut idle = self.0.borrow_mut();
        let position = idle.iter().rposition(|each| each.leads_to(server, transport))?;
        Some(idle.remove(position))
    }

    /// Those beyond a client's share time out like any other.
    pub(super) fn put(&self, server: ServerConn) {
        let mut idle = self.0.borrow_mut();
        idle.retain(ServerConn::is_usable);
        idle.push(server);
        for (newer, each) in idle.iter().rev().enumerate() {
            each.conn.activity.is_pinned.set(newer < SERVERS_PER_CLIENT);
        }
    }
}
