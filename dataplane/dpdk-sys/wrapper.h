/* What ratewall uses of DPDK. All of it is in 22.11, 23.11 and 24.11. */
#include <stddef.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>
#include <rte_mbuf_pool_ops.h>
#include <rte_mempool.h>

/* Releases nest these fields in different anonymous unions, so Rust finds them by offset. */
#define MBUF_FIELD(name, field, type)                                                  \
    _Static_assert(sizeof(((struct rte_mbuf *)0)->field) == sizeof(type), #field);     \
    static const size_t RW_MBUF_##name = offsetof(struct rte_mbuf, field)

MBUF_FIELD(BUF_ADDR, buf_addr, void *);
MBUF_FIELD(DATA_OFF, data_off, uint16_t);
MBUF_FIELD(DATA_LEN, data_len, uint16_t);
MBUF_FIELD(PORT, port, uint16_t);
MBUF_FIELD(HASH, hash, uint64_t);
MBUF_FIELD(PKT_LEN, pkt_len, uint32_t);
MBUF_FIELD(OL_FLAGS, ol_flags, uint64_t);
MBUF_FIELD(PACKET_TYPE, packet_type, uint32_t);

/* Macros that bindgen cannot evaluate, or would give another type. */
static const size_t RW_MBUF_SIZE = sizeof(struct rte_mbuf);
static const size_t RW_MBUF_HEADROOM = RTE_PKTMBUF_HEADROOM;
static const size_t RW_POOL_PRIVATE_SIZE = sizeof(struct rte_pktmbuf_pool_private);
static const unsigned RW_POOL_NO_IOVA_CONTIG = RTE_MEMPOOL_F_NO_IOVA_CONTIG;
static const uint64_t RW_RX_L4_CKSUM_MASK = RTE_MBUF_F_RX_L4_CKSUM_MASK;
static const uint64_t RW_RX_L4_CKSUM_GOOD = RTE_MBUF_F_RX_L4_CKSUM_GOOD;
static const uint64_t RW_RX_IP_CKSUM_BAD = RTE_MBUF_F_RX_IP_CKSUM_BAD;
static const uint32_t RW_PTYPE_L4_MASK = RTE_PTYPE_L4_MASK | RTE_PTYPE_TUNNEL_MASK;
static const uint32_t RW_PTYPE_L4_TCP = RTE_PTYPE_L4_TCP;
static const uint32_t RW_PTYPE_L4_UDP = RTE_PTYPE_L4_UDP;
static const uint32_t RW_PTYPE_L4_NONFRAG = RTE_PTYPE_L4_NONFRAG;
static const uint32_t RW_DEV_INTR_RMV = RTE_ETH_DEV_INTR_RMV;
static const uint32_t RW_LINK_SPEED_FIXED = RTE_ETH_LINK_SPEED_FIXED;
static const uint32_t RW_FEC_OFF = RTE_ETH_FEC_MODE_CAPA_MASK(NOFEC);
static const uint32_t RW_FEC_AUTO = RTE_ETH_FEC_MODE_CAPA_MASK(AUTO);
static const uint32_t RW_FEC_BASER = RTE_ETH_FEC_MODE_CAPA_MASK(BASER);
static const uint32_t RW_FEC_RS = RTE_ETH_FEC_MODE_CAPA_MASK(RS);
static const uint16_t RW_MAX_PORTS = RTE_MAX_ETHPORTS;
static const uint32_t RW_VERSION_YEAR = RTE_VER_YEAR;
static const uint32_t RW_VERSION_MONTH = RTE_VER_MONTH;
static const uint64_t RW_RX_OFFLOAD_CHECKSUM = RTE_ETH_RX_OFFLOAD_CHECKSUM;
static const uint64_t RW_RSS_IP_TCP_UDP = RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP;
static const size_t RW_RETA_GROUP_SIZE = RTE_ETH_RETA_GROUP_SIZE;

static inline int rw_errno(void) { return rte_errno; }

/* 1 for up, 0 for down, or a negative errno. Releases nest the link's bit-fields differently. */
static inline int rw_link(uint16_t port, uint32_t *speed_mbps) {
    struct rte_eth_link link = {0};
    int code = rte_eth_link_get_nowait(port, &link);
    *speed_mbps = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
    return code < 0 ? code : link.link_status;
}
