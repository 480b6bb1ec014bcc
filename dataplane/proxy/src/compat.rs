//! Released names and signatures. A `Gate` takes headers and gives refusals as text, so its adapter prints and parses.
#![allow(deprecated)]

use std::sync::Arc;

use bytes::Bytes;
use ratewall_limits::{
    BackendChoice, HasIdleConn, LimitInfo, LimitReason, Limiter, ParsedRequest, ProxiedRequest, Request,
    RequestHeaders, RequestRefusal,
};
use ratewall_shared::policy::Action;

use crate::{AddrPair, Admission, Certificates, EngineHandle, Peer, Proxy, ProxyEvent, TlsConfigs};

#[deprecated = "use `AddrPair`"]
pub type Ends = AddrPair;
#[deprecated = "use `TlsConfigs`"]
pub type Sites = TlsConfigs;

#[deprecated = "use `Admission`"]
pub enum Verdict {
    Admit { errand: ProxiedRequest, delay_ns: u64, is_from_trusted_proxy: bool },
    Refuse(Refusal),
}

#[deprecated = "use `Admission`"]
pub struct Refusal {
    pub limit: Arc<LimitInfo>,
    /// The HTTP/1.1 response up to the limit's page, if the action is to answer.
    pub text: Vec<u8>,
    pub has_page: bool,
}

macro_rules! released_events {
    ($($name:ident)*) => {
        #[deprecated = "use `ProxyEvent`"]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event { $($name),* }
        impl From<Event> for ProxyEvent {
            fn from(event: Event) -> Self { match event { $(Event::$name => Self::$name),* } }
        }
        const EVENTS: &[(ProxyEvent, Event)] = &[$((ProxyEvent::$name, Event::$name)),*];
    };
}
released_events! {
    FullHandshake ResumedHandshake FailedHandshake ServerConnection BadGateway GatewayTimeout
    MalformedHead HeadTimeout BodyTimeout Stalled
}

type IsFree<'a> = &'a dyn Fn(Ends) -> bool;

#[deprecated = "use `EngineHandle`"]
pub trait Gate {
    fn limiter(&mut self) -> &mut Limiter;
    fn admit(&mut self, flow: u32, request: &Request<'_>, warm: HasIdleConn<'_>) -> Verdict;
    fn dial(&mut self, errand: &ProxiedRequest, to: &BackendChoice, is_free: IsFree<'_>) -> Option<(Ends, Vec<u8>)>;
    fn send(&mut self, to: Peer, frame: &mut [u8]);
    fn room(&mut self, flow: u32) -> usize;
    fn finish(&mut self, flow: u32, ends: Ends);
    fn silence(&mut self, flow: u32);
    fn count(&mut self, event: Event);
}

struct Adapter<'a>(&'a mut dyn Gate);

impl EngineHandle for Adapter<'_> {
    fn limiter(&mut self) -> &mut Limiter {
        self.0.limiter()
    }

    fn admit(&mut self, flow: u32, request: &ParsedRequest<'_>, has_idle_conn: HasIdleConn<'_>) -> Admission {
        let ParsedRequest { method, target, version, host, headers } = *request;
        let lines = match headers {
            RequestHeaders::Lines(lines) => vec![lines],
            RequestHeaders::Map(map) => {
                map.iter().flat_map(|(name, value)| [name.as_ref(), &b":"[..], value.as_bytes(), b"\n"]).collect()
            }
        };
        match self.0.admit(flow, &Request { method, target, version, host, headers: &lines.concat() }, has_idle_conn) {
            Verdict::Admit { errand, delay_ns, is_from_trusted_proxy } => {
                Admission::Admit { request: errand, delay_ns, is_from_trusted_proxy }
            }
            Verdict::Refuse(refusal) => parse(&refusal).map(Admission::Respond).unwrap_or_else(|| {
                // It has no answer, so only its limit's action counts.
                let (limit, excess, rate, cap) = (refusal.limit, LimitReason::Blocked, None, None);
                let (retry_after_seconds, by_url_rule_alone) = (1, false);
                Admission::Refuse(RequestRefusal { limit, excess, rate, cap, retry_after_seconds, by_url_rule_alone })
            }),
        }
    }

    fn pick_source(&mut self, of: &ProxiedRequest, to: &BackendChoice, is_free: IsFree<'_>) -> Option<(Ends, Vec<u8>)> {
        self.0.dial(of, to, is_free)
    }

    fn send(&mut self, to: Peer, frame: &mut [u8]) {
        self.0.send(to, frame);
    }

    fn send_room(&mut self, flow: u32) -> usize {
        self.0.room(flow)
    }

    fn close(&mut self, flow: u32, addrs: AddrPair) {
        self.0.finish(flow, addrs);
    }

    fn blackhole(&mut self, flow: u32) {
        self.0.silence(flow);
    }

    fn count(&mut self, event: ProxyEvent) {
        EVENTS.iter().filter(|(new, _)| *new == event).for_each(|&(_, old)| self.0.count(old));
    }
}

fn parse(Refusal { limit, text, has_page }: &Refusal) -> Option<http::Response<Vec<Bytes>>> {
    let mut lines = [httparse::EMPTY_HEADER; 16];
    let mut head = httparse::Response::new(&mut lines);
    let httparse::Status::Complete(len) = head.parse(text).ok()? else { return None };
    let page = match &limit.action {
        Action::Respond(response) if *has_page => response.body.as_deref().unwrap_or_default(),
        _ => &[],
    };
    let body = [&text[len..], page].into_iter().filter(|part| !part.is_empty()).map(Bytes::copy_from_slice);
    let response = http::Response::builder().status(head.code?);
    head.headers
        .iter()
        .fold(response, |response, line| response.header(line.name, line.value))
        .body(body.collect())
        .ok()
}

impl Proxy {
    #[deprecated = "use `set_tls_configs`"]
    pub fn adopt(&self, sites: Sites) {
        self.set_tls_configs(sites);
    }

    #[deprecated = "use `listen`"]
    pub fn expect(&self, gate: &mut dyn Gate, flow: u32, ends: Ends, header: &[u8], now: u64) -> bool {
        self.listen(&mut Adapter(gate), flow, ends, header, now.into())
    }

    #[deprecated = "use `input`"]
    pub fn receiver(&self, from: Peer, ends: Ends) -> Option<impl FnOnce(&mut dyn Gate, &[u8], usize, u64) + use<>> {
        let input = self.input(from, ends)?;
        Some(move |gate: &mut dyn Gate, packet: &[u8], at, now: u64| input(&mut Adapter(gate), packet, at, now.into()))
    }

    #[deprecated = "use `reduce_pmtu`"]
    pub fn narrow(&self, ends: Ends) {
        self.reduce_pmtu(ends, 1_280, None);
    }

    #[deprecated = "use `poll`"]
    pub fn run(&self, gate: &mut dyn Gate, now: u64, is_behind: bool) {
        self.poll(&mut Adapter(gate), now.into(), is_behind);
    }
}

impl Certificates {
    #[deprecated = "use `configs`"]
    pub fn sites(&self) -> Sites {
        self.configs()
    }

    #[deprecated = "use `warnings`"]
    pub fn complaints(&mut self) -> Vec<String> {
        self.warnings()
    }
}
