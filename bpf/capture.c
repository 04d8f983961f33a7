//go:build ignore

// The kernel side of capture: copy each frame's headers, length and time into
// the ring of the worker that its flow belongs to.

#include "clock.h"
#include "ring.h"
#include "steer.h"

#define TCX_NEXT -1
#define PACKET_OUTGOING 4

const volatile __u32 verdict = XDP_PASS;

// What only one processor writes. The probe maps it to read the drops.
struct processor {
	struct clock clock;
	// On a real-time kernel, one run of a program can preempt another.
	__u64 running;
	__u64 padding[2];
	struct lane lanes[MAX_WORKERS];
};

_Static_assert(sizeof(struct processor) % CACHE_LINE == 0, "processors share a cache line");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__type(value, struct processor);
} processors SEC(".maps");

// Keeps the types in the object, for bpf2go.
const struct sample *sample_type __attribute__((unused));
const enum sample_flag *flag_type __attribute__((unused));
const enum block_layout *layout_type __attribute__((unused));

// It is a function of its own so that its loop is verified once, and not for each
// way through the steering. Linux 5.10 lets such a function take only numbers.
__attribute__((noinline)) int copy_buffer(struct xdp_md *xdp, __u32 worker, __u32 number, __u32 end)
{
	struct frame f = xdp_frame(xdp);
	void *block = block_of(worker, number);
	if (!block || snap_length != LONG_SNAP_LENGTH)
		return 0;
	__u64 n = clamp(f.length, LONG_SNAP_LENGTH);
	copy_in_loop((__u8 *)(sample_at(block, end) + 1), &f, n, LONG_SNAP_LENGTH);
	return n;
}

// Copies a frame that is longer than SNAP_LENGTH, and returns how many bytes.
static __always_inline __u64 copy_long(struct sample *s, const struct frame *f, const struct lane *lane, __u32 worker)
{
	if (f->is_xdp && !multi_buffer)
		return copy_buffer(f->context, worker, lane->block, lane->end);
	__u64 n = clamp_length(clamp(f->length, LONG_SNAP_LENGTH), LONG_SNAP_LENGTH);
	long failed = f->is_xdp ? bpf_xdp_load_bytes(f->context, 0, s + 1, n) : bpf_skb_load_bytes(f->context, 0, s + 1, n);
	return failed ? 0 : n;
}

static __always_inline void put(struct processor *p, const struct frame *f, const struct sample *facts)
{
	__u32 worker = clamp(steer(f), MAX_WORKERS - 1);
	struct lane *lane = &p->lanes[worker];
	void *block = open_block(lane, worker);
	if (!block) {
		__sync_fetch_and_add(&lane->dropped, 1);
		return;
	}
	struct sample *s = sample_at(block, lane->end);
	*s = *facts;
	s->length = f->length;
	s->time = frame_time(&p->clock);
	// In the other order, the verifier of Linux 6.1 refuses the short copy of a long frame.
	int is_long = snap_length == LONG_SNAP_LENGTH && f->length > SNAP_LENGTH;
	__u64 captured = is_long ? copy_long(s, f, lane, worker) : copy_frame((__u8 *)(s + 1), f, SNAP_LENGTH);
	s->captured = captured;
	publish(lane, block, captured);
}

static __always_inline void capture(const struct frame *f, const struct sample *facts)
{
	struct processor *p = element(&processors, bpf_get_smp_processor_id());
	if (!p)
		return;
	if (ONCE(p->running)) {
		__sync_fetch_and_add(&p->lanes[0].dropped, 1);
		return;
	}
	ONCE(p->running) = 1;
	compiler_barrier();
	put(p, f, facts);
	compiler_barrier();
	ONCE(p->running) = 0;
}

SEC("xdp")
int probe_inbound(struct xdp_md *xdp)
{
	struct frame f = xdp_frame(xdp);
	capture(&f, &(struct sample){.ifindex = xdp->ingress_ifindex});
	return verdict;
}

static __always_inline void capture_outbound(struct __sk_buff *skb)
{
	struct frame f = skb_frame(skb);
	struct sample facts = {
		.ifindex = skb->ifindex,
		.segment_size = skb->gso_size,
		.vlan = skb->vlan_tci,
		.flags = SAMPLE_OUTBOUND | (skb->vlan_present ? SAMPLE_TAGGED : 0),
	};
	capture(&f, &facts);
}

SEC("tc")
int probe_outbound(struct __sk_buff *skb)
{
	capture_outbound(skb);
	return TCX_NEXT;
}

// Does the same as the filter of a packet socket, which never gets a packet.
SEC("socket")
int probe_sent(struct __sk_buff *skb)
{
	if (skb->pkt_type == PACKET_OUTGOING)
		capture_outbound(skb);
	return 0;
}

// Chooses the AF_PACKET socket of a fanout group. The data of an inbound packet
// starts behind its link header. That of an outbound one starts with it,
// unless the device has none and the data is the network header.
SEC("socket")
int probe_fanout(struct __sk_buff *skb)
{
	struct frame f = skb_frame(skb);
	struct walk *w = current_walk();
	if (!w || !copy_frame(w->bytes, &f, WINDOW))
		return 0;
	__u32 first = bpf_ntohs(skb->protocol);
	__u64 network;
	if (skb->pkt_type == PACKET_OUTGOING &&
	    (bpf_skb_load_bytes_relative(skb, 0, &network, sizeof(network), BPF_HDR_START_NET) || network != word64(w->bytes)))
		first = ETHERNET;
	return steer_window(w, f.length, first);
}
