//go:build ignore

// The kernel side of capture: copy each frame's headers, length and time into
// the ring of the worker that its flow belongs to.

#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "steer.h"

#define MAX_WORKERS 64
#define SNAP_LENGTH 512
#define TCX_NEXT -1
#define PACKET_OUTGOING 4

enum sample_flag { SAMPLE_OUTBOUND = 1, SAMPLE_TAGGED = 2 };

// What precedes a frame's bytes in a ring.
struct sample {
	__u64 time; // CLOCK_MONOTONIC
	__u32 length;
	__u32 ifindex;
	__u16 captured;
	__u16 segment_size;
	__u16 vlan;
	__u16 flags;
};

// Keeps the types in the object, for bpf2go.
const struct sample *sample_type __attribute__((unused));
const enum sample_flag *flag_type __attribute__((unused));

const volatile __u32 verdict = XDP_PASS;
// A worker is woken after so many bytes, a power of two. Below that, it looks by itself.
const volatile __u64 wake_every = 1 << 20;

struct ring {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, MAX_WORKERS);
	__type(key, __u32);
	__array(values, struct ring);
} rings SEC(".maps");

// By worker: the frames that its ring had no room for.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, MAX_WORKERS);
	__type(key, __u32);
	__type(value, __u64);
} drops SEC(".maps");

static __always_inline long load(void *ctx, int is_xdp, void *to, __u64 n)
{
	return is_xdp ? bpf_xdp_load_bytes(ctx, 0, to, n) : bpf_skb_load_bytes(ctx, 0, to, n);
}

// The verifier demands that room is a constant.
static __always_inline long put(void *ctx, int is_xdp, void *ring, const struct sample *header, const __u32 room)
{
	struct sample *s = bpf_ringbuf_reserve(ring, sizeof(*s) + room, 0);
	if (!s)
		return -1;
	__u64 n = clamp(header->length, room);
	*s = *header;
	s->captured = n && !load(ctx, is_xdp, s + 1, n) ? n : 0;
	__u64 past = bpf_ringbuf_query(ring, BPF_RB_PROD_POS) & (wake_every - 1);
	bpf_ringbuf_submit(s, past < BPF_RINGBUF_HDR_SZ + sizeof(*s) + room ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP);
	return 0;
}

static __always_inline void capture(void *ctx, int is_xdp, struct sample *header)
{
	__u32 worker = 0;
	struct walk *w;
	if (workers > 1 && (w = begin_walk(header->length, ETHERNET))) {
		__u64 n = clamp(header->length, WINDOW);
		if (n && !load(ctx, is_xdp, w->bytes, n))
			worker = steer(w);
	}
	header->time = bpf_ktime_get_ns();

	long failed = -1;
	void *ring = bpf_map_lookup_elem(&rings, &worker);
	if (!ring)
		;
	else if (header->length <= 64)
		failed = put(ctx, is_xdp, ring, header, 64);
	else if (header->length <= 128)
		failed = put(ctx, is_xdp, ring, header, 128);
	else if (header->length <= 256)
		failed = put(ctx, is_xdp, ring, header, 256);
	else
		failed = put(ctx, is_xdp, ring, header, SNAP_LENGTH);

	__u64 *count;
	if (failed && (count = bpf_map_lookup_elem(&drops, &worker)))
		__sync_fetch_and_add(count, 1);
}

SEC("xdp.frags")
int probe_inbound(struct xdp_md *ctx)
{
	struct sample header = {.length = bpf_xdp_get_buff_len(ctx), .ifindex = ctx->ingress_ifindex};
	capture(ctx, 1, &header);
	return verdict;
}

SEC("tc")
int probe_outbound(struct __sk_buff *skb)
{
	struct sample header = {
		.length = skb->len,
		.ifindex = skb->ifindex,
		.segment_size = skb->gso_size,
		.vlan = skb->vlan_tci,
		.flags = SAMPLE_OUTBOUND | (skb->vlan_present ? SAMPLE_TAGGED : 0),
	};
	capture(skb, 0, &header);
	return TCX_NEXT;
}

// Chooses the AF_PACKET socket of a fanout group. The data of an inbound packet
// starts behind its link header. That of an outbound one starts with it,
// unless the device has none and the data is the network header.
SEC("socket")
int probe_fanout(struct __sk_buff *skb)
{
	struct walk *w = begin_walk(skb->len, bpf_ntohs(skb->protocol));
	__u64 n = clamp(skb->len, WINDOW);
	if (!w || !n || bpf_skb_load_bytes(skb, 0, w->bytes, n))
		return 0;
	__u64 network;
	if (skb->pkt_type == PACKET_OUTGOING &&
	    (bpf_skb_load_bytes_relative(skb, 0, &network, sizeof(network), BPF_HDR_START_NET) ||
	     network != *(__u64 *)w->bytes))
		w->next = ETHERNET;
	return steer(w);
}
