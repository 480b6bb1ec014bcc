//! The PROXY header with which a load balancer starts its connection, before any TLS.

use std::net::IpAddr;
use std::rc::Rc;

use ratewall_limits::{ProxyHeader, ProxySource};
use tokio::io::AsyncReadExt;

use crate::conn::Stream;
use crate::engine::ProxyEvent;

/// Reads the header if there is one, and says whose connection it is. `None` if the header is broken or not believed.
pub(super) async fn sender(stream: &mut Stream) -> Option<IpAddr> {
    let peer = stream.0.addrs.remote.ip();
    let decide = |start: &[u8]| Some(ProxyHeader::parse(start)).filter(|header| *header != ProxyHeader::Partial(None));
    let mut header = stream.peek::<{ ProxyHeader::TELLING_LEN }, _>(decide).await.unwrap_or(ProxyHeader::Absent);
    if let ProxyHeader::Whole(_, len) | ProxyHeader::Partial(Some(len)) = header {
        let mut bytes = vec![0; len];
        stream.read_exact(&mut bytes).await.ok()?;
        header = ProxyHeader::parse(&bytes);
    }
    let conn = &stream.0;
    match header {
        ProxyHeader::Absent => Some(peer),
        ProxyHeader::Whole(source, _) => {
            let own = Rc::clone(conn);
            let take =
                conn.runtime.call(move |engine| own.flow().is_some_and(|flow| engine.take_proxy_header(flow, source)));
            (take.await == Ok(true)).then_some(if let ProxySource::Client(client) = source { client } else { peer })
        }
        ProxyHeader::Partial(_) | ProxyHeader::Malformed => {
            conn.runtime.count(ProxyEvent::MalformedProxyHeader);
            None
        }
    }
}
