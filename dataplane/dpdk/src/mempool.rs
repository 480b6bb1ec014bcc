//! A pool of mbufs.

use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicUsize, Ordering};

use ratewall_dpdk_sys as sys;

use crate::error::{Error, c_string, check};
use crate::{Eal, Mbuf};

const STEP: &str = "make the mbuf pool";
const ANY_NODE: i32 = -1;

#[derive(Clone, Copy, Debug)]
pub struct PoolConfig {
    pub mbufs: usize,
    /// The longest frame that an mbuf holds.
    pub room: usize,
    /// Mbufs that each registered thread keeps at hand; up to half as many again at times.
    pub cache: usize,
    /// Whether a device reaches the buffers by IO address. If none does they are packed
    /// end to end, which takes less memory and is the layout that af_xdp assumes.
    pub dma: bool,
}

impl PoolConfig {
    /// An upper bound on the EAL memory that the pool takes, on pages of `page_size` bytes.
    pub fn memory(&self, page_size: usize) -> usize {
        // The object's header, and the padding that spreads objects over memory channels.
        const OVERHEAD: usize = 64 + 256;
        let object = self.element_size() + OVERHEAD;
        let objects = match page_size / object {
            per_page @ 1.. if self.dma => self.mbufs.div_ceil(per_page).saturating_mul(page_size),
            _ => self.mbufs.saturating_mul(object),
        };
        objects.saturating_add(self.mbufs.saturating_mul(2 * size_of::<Mbuf>()))
    }

    fn element_size(&self) -> usize {
        sys::RW_MBUF_SIZE + sys::RW_MBUF_HEADROOM + self.room
    }
}

/// A handle to a pool, which lasts as long as the process.
#[derive(Clone, Copy, Debug)]
pub struct Mempool {
    raw: NonNull<sys::rte_mempool>,
    mbufs: usize,
    room: usize,
}

// SAFETY: the pool has many-producer, many-consumer operations and is never freed.
unsafe impl Send for Mempool {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mempool {}

impl Mempool {
    /// Makes a pool on the NUMA `node`, or wherever there is room if that has none.
    pub fn new(_: Eal, config: PoolConfig, node: Option<u16>) -> Result<Self, Error> {
        match node {
            Some(node) => Self::on_node(config, node.into()).or_else(|_| {
                tracing::warn!("NUMA node {node} has no room for the mbufs; using another");
                Self::on_node(config, ANY_NODE)
            }),
            None => Self::on_node(config, ANY_NODE),
        }
    }

    fn on_node(config: PoolConfig, node: i32) -> Result<Self, Error> {
        static POOLS: AtomicUsize = AtomicUsize::new(0);
        let name = c_string(STEP, &format!("mbufs{}", POOLS.fetch_add(1, Ordering::Relaxed)))?;
        let (Ok(mbufs), Ok(_)) = (u32::try_from(config.mbufs), u16::try_from(sys::RW_MBUF_HEADROOM + config.room))
        else {
            return Err(Error::new(STEP, "too many mbufs, or too large"));
        };
        // SAFETY: these are the steps of rte_pktmbuf_pool_create, which takes no flags. A pool
        // that fails half-way is freed before anything else has seen it.
        unsafe {
            let raw = sys::rte_mempool_create_empty(
                name.as_ptr(),
                mbufs,
                config.element_size() as u32,
                config.cache as u32,
                sys::RW_POOL_PRIVATE_SIZE as u32,
                node,
                if config.dma { 0 } else { sys::RW_POOL_NO_IOVA_CONTIG },
            );
            let pool = NonNull::new(raw).ok_or_else(|| Error::last(STEP))?;
            let operations = sys::rte_mbuf_best_mempool_ops();
            check(STEP, sys::rte_mempool_set_ops_byname(raw, operations, ptr::null_mut()))
                .and_then(|()| {
                    sys::rte_pktmbuf_pool_init(raw, ptr::null_mut());
                    check(STEP, sys::rte_mempool_populate_default(raw))
                })
                .inspect_err(|_| sys::rte_mempool_free(raw))?;
            sys::rte_mempool_obj_iter(raw, Some(sys::rte_pktmbuf_init), ptr::null_mut());
            Ok(Self { raw: pool, mbufs: config.mbufs, room: config.room })
        }
    }

    /// A frame that holds `parts` end to end; `None` if the pool is empty or they don't fit.
    #[inline]
    pub(crate) fn join(&self, parts: &[&[u8]]) -> Option<Mbuf> {
        if parts.iter().map(|part| part.len()).sum::<usize>() > self.room {
            return None;
        }
        // SAFETY: a new mbuf is ours alone and has `room` bytes at `data`, which the parts fit.
        unsafe {
            let mut mbuf = Mbuf::from_raw(sys::rte_pktmbuf_alloc(self.as_ptr()))?;
            let mut len = 0;
            for part in parts {
                ptr::copy_nonoverlapping(part.as_ptr(), mbuf.data().add(len), part.len());
                len += part.len();
            }
            mbuf.set_len(len);
            Some(mbuf)
        }
    }

    pub fn capacity(&self) -> usize {
        self.mbufs
    }

    /// Mbufs that are neither in the pool nor in a thread's cache. Approximate under traffic.
    pub fn in_use(&self) -> usize {
        // SAFETY: the pool is valid, and the call only reads.
        unsafe { sys::rte_mempool_in_use_count(self.as_ptr()) as usize }
    }

    pub(crate) fn room(&self) -> usize {
        self.room
    }

    pub(crate) fn as_ptr(&self) -> *mut sys::rte_mempool {
        self.raw.as_ptr()
    }
}
