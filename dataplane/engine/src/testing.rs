//! A context and packets, so that a stage can be tested with no engine round it.

use ratewall_base::Address;
use ratewall_limits::LimitsControl;
use ratewall_shared::config::Config;

use crate::context::Cx;
use crate::flow::{Flow, FlowId, State, Tcp};
use crate::packet::Packet;
use crate::paths::Paths;
use crate::stages::Stages;
use crate::steering::Worker;
use crate::wire::{HeaderTemplate, Headers, Options, SYN, Segment, SegmentSpec, Side};
use crate::{HeapPool, Sizes, Source};

pub(crate) const SIZES: Sizes = Sizes { workers: 1, max_flows: 64, max_keys: 64, max_held: 64 };
pub(crate) const CLIENT: Address = Address(0xffff_0a00_0001);
pub(crate) const SERVER: Address = Address(0xffff_c000_020a);
pub(crate) const MILLISECOND: u64 = 1_000_000;

pub(crate) fn context(policy: &str) -> Cx<HeapPool> {
    let policy = Config::parse(policy, "test.toml".as_ref()).unwrap().policy;
    let limiter = LimitsControl::new(SIZES.tables(), &policy).unwrap().limiter().unwrap();
    let cx = Cx::new(Worker::new(0, 1, 0), &SIZES, Source::Wire, limiter, Paths::new().unwrap(), HeapPool).unwrap();
    Cx { network: crate::network::Network::new(&policy).into(), ..cx }
}

pub(crate) fn stages() -> Stages<HeapPool> {
    Stages::new(0, &SIZES).unwrap()
}

/// Of the one connection that these tests have, from port 40,000 to port 80.
pub(crate) fn packet(from: Side, spec: &SegmentSpec<'_>) -> Packet<Vec<u8>> {
    let mut frame = Vec::new();
    HeaderTemplate::new(b"serverclient\x08\x00", [CLIENT, SERVER], [40_000, 80]).write(from.other(), spec, &mut frame);
    parse(frame, from)
}

pub(crate) fn parse(frame: Vec<u8>, from: Side) -> Packet<Vec<u8>> {
    let headers = Headers::parse(&frame, from);
    Packet::new(frame, headers, 0.into())
}

pub(crate) fn syn() -> Packet<Vec<u8>> {
    packet(Side::Outside, &SegmentSpec { seq: 99, flag: SYN, window: u16::MAX, ..SegmentSpec::default() })
}

/// Admits that connection. The client's bytes start at 100, and the server's at 500.
pub(crate) fn add_flow(cx: &mut Cx<HeapPool>, state: State) -> FlowId {
    let (syn, options) = (syn(), Options::default());
    let lookup = cx.flows.lookup_of(syn.bytes(), &syn.headers);
    let id = cx.flows.insert(&lookup, [CLIENT, SERVER], Side::Outside, state, cx.now).unwrap();
    let (flow, segment) = (&mut cx.flows[id], syn.tcp().unwrap());
    flow.limits = cx.limiter.admit(&syn.connection(), cx.now).unwrap();
    flow.set(Flow::LIMITED, true);
    flow.tcp = Tcp::open(Side::Outside, &segment, &options);
    flow.tcp.answer(Side::Inside, &Segment { seq: 499, ack: 100, ..segment }, &options);
    cx.active += 1;
    id
}

/// The client's `data` at `seq`, as conntrack passes it on.
pub(crate) fn data(cx: &mut Cx<HeapPool>, flow: FlowId, seq: u32, data: &[u8]) -> Packet<Vec<u8>> {
    let packet = packet(Side::Outside, &SegmentSpec { data, ..SegmentSpec::ack(seq, 500, u16::MAX) });
    assert!(cx.flows[flow].tcp.observe(Side::Outside, &packet.tcp().unwrap()));
    Packet { flow, segment: packet.tcp(), ..packet }
}

/// Takes what has been sent to one side.
pub(crate) fn sent(cx: &mut Cx<HeapPool>, to: Side) -> Vec<Packet<Vec<u8>>> {
    cx.egress.output().to[to as usize].drain(..).map(|frame| parse(frame, to.other())).collect()
}

/// Likewise, as flags, sequence number and acknowledgement.
pub(crate) fn sent_numbers(cx: &mut Cx<HeapPool>, to: Side) -> Vec<(u8, u32, u32)> {
    sent(cx, to).iter().filter_map(Packet::tcp).map(|each| (each.flags, each.seq, each.ack)).collect()
}
