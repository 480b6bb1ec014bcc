//! Released names and signatures.
#![allow(deprecated)]

use ratewall_limits::{BackendChoice, HasIdleConn, Limiter, ProxiedRequest, Request, write_redirect_path};
use ratewall_proxy::{AddrPair, Admission, EngineHandle, Event, Gate, Peer, Refusal, Verdict};

use crate::responder::RejectReason;
use crate::{Engine, FramePool};

#[deprecated = "use `LogEvent`"]
pub type Note = crate::LogEvent;

impl<P: FramePool> Gate for Engine<P> {
    fn limiter(&mut self) -> &mut Limiter {
        self.proxy_handle().into_limiter()
    }

    fn admit(&mut self, flow: u32, request: &Request<'_>, warm: HasIdleConn<'_>) -> Verdict {
        let refusal = match self.proxy_handle().admit(flow, &request.into(), warm) {
            Admission::Admit { request: errand, delay_ns, is_from_trusted_proxy } => {
                return Verdict::Admit { errand, delay_ns, is_from_trusted_proxy };
            }
            Admission::Refuse(refusal) => refusal,
            Admission::Respond(_) => unreachable!("only the adapter of a `Gate` gives this"),
        };
        let (limit, mut text) = (refusal.limit.clone(), Vec::new());
        let add_path = |text: &mut Vec<u8>| write_redirect_path(request.target, text);
        let has_page = !RejectReason::Limit(refusal).render(request.method == b"HEAD", add_path, &mut text).is_empty();
        Verdict::Refuse(Refusal { limit, text, has_page })
    }

    fn dial(
        &mut self,
        of: &ProxiedRequest,
        to: &BackendChoice,
        is_free: &dyn Fn(AddrPair) -> bool,
    ) -> Option<(AddrPair, Vec<u8>)> {
        self.proxy_handle().pick_source(of, to, is_free)
    }

    fn send(&mut self, to: Peer, frame: &mut [u8]) {
        self.proxy_handle().send(to, frame);
    }

    fn room(&mut self, flow: u32) -> usize {
        self.proxy_handle().send_room(flow)
    }

    fn finish(&mut self, flow: u32, ends: AddrPair) {
        self.proxy_handle().close(flow, ends);
    }

    fn silence(&mut self, flow: u32) {
        self.proxy_handle().blackhole(flow);
    }

    fn count(&mut self, event: Event) {
        self.proxy_handle().count(event.into());
    }
}
