//go:build ignore

// The kernel side of capture: copy each frame's headers, length and time into
// the ring of the worker that its flow belongs to.

#include "clock.h"
#include "ring.h"
#include "steer.h"

#define TCX_NEXT -1
#define PACKET_OUTGOING 4

// What becomes of an inbound frame after capture. The loader sets this and every other `const
// volatile` variable, and the verifier treats them as constants.
const volatile __u32 verdict = XDP_PASS;

// The state that only one CPU writes. User space maps it to read the drop counters.
struct cpu_state {
	struct clock clock;
	// Set during a capture. On a real-time kernel, one run of a program can preempt another,
	// and the second run then counts its frame as dropped.
	__u64 running;
	__u64 padding[2];
	struct lane lanes[MAX_WORKERS];
};

_Static_assert(sizeof(struct cpu_state) % CACHE_LINE == 0, "CPUs share a cache line");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__type(value, struct cpu_state);
} cpu_states SEC(".maps");

// Keeps the types in the object, for bpf2go.
const struct sample *sample_type __attribute__((unused));
const enum sample_flag *flag_type __attribute__((unused));
const enum block_layout *layout_type __attribute__((unused));

// Copies a long single-buffer XDP frame behind the sample at offset end of a worker's block, and
// returns the number of bytes copied.
//
// It is a function of its own so that its loop is verified once, and not for each path through the
// steering. Linux 5.10 lets such a function take only the context and numbers.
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

// Copies a frame that is longer than SNAP_LENGTH behind its sample. Returns the number of bytes copied.
static __always_inline __u64 copy_long(struct sample *s, const struct frame *f, const struct lane *lane, __u32 worker)
{
	if (f->is_xdp && !multi_buffer)
		return copy_buffer(f->context, worker, lane->block, lane->end);
	__u64 n = clamp_length(clamp(f->length, LONG_SNAP_LENGTH), LONG_SNAP_LENGTH);
	long failed = f->is_xdp ? bpf_xdp_load_bytes(f->context, 0, s + 1, n)
	                        : bpf_skb_load_bytes(f->context, 0, s + 1, n);
	return failed ? 0 : n;
}

// Appends a frame to the ring of its worker, or counts a drop if that ring is full.
// metadata holds the fields of the sample that depend on the hook.
static __always_inline void enqueue(struct cpu_state *cpu, const struct frame *f, const struct sample *metadata)
{
	__u32 worker = clamp(steer(f), MAX_WORKERS - 1);
	struct lane *lane = &cpu->lanes[worker];
	void *block = open_block(lane, worker);
	if (!block) {
		__sync_fetch_and_add(&lane->dropped, 1);
		return;
	}
	struct sample *s = sample_at(block, lane->end);
	*s = *metadata;
	s->length = f->length;
	s->time = frame_time(&cpu->clock);
	// In the other order, the verifier of Linux 6.1 refuses the short copy of a long frame.
	int is_long = snap_length == LONG_SNAP_LENGTH && f->length > SNAP_LENGTH;
	__u64 captured = is_long ? copy_long(s, f, lane, worker) : copy_frame((__u8 *)(s + 1), f, SNAP_LENGTH);
	s->captured = captured;
	publish(lane, block, captured);
}

// Calls enqueue, unless this run has preempted another on the same CPU.
static __always_inline void capture(const struct frame *f, const struct sample *metadata)
{
	struct cpu_state *cpu = element(&cpu_states, bpf_get_smp_processor_id());
	if (!cpu)
		return;
	if (ONCE(cpu->running)) {
		__sync_fetch_and_add(&cpu->lanes[0].dropped, 1);
		return;
	}
	ONCE(cpu->running) = 1;
	compiler_barrier();
	enqueue(cpu, f, metadata);
	compiler_barrier();
	ONCE(cpu->running) = 0;
}

// Captures inbound frames.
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
	struct sample metadata = {
		.ifindex = skb->ifindex,
		.segment_size = skb->gso_size,
		.vlan = skb->vlan_tci,
		.flags = SAMPLE_OUTBOUND | (skb->vlan_present ? SAMPLE_TAGGED : 0),
	};
	capture(&f, &metadata);
}

// Captures outbound frames on the TCX egress hook, and lets them pass.
SEC("tc")
int probe_outbound(struct __sk_buff *skb)
{
	capture_outbound(skb);
	return TCX_NEXT;
}

// Captures outbound frames on kernels without TCX. It is the filter of a packet socket, and
// rejects every packet, so the socket itself receives nothing.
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
	__u64 network; // the first bytes of the network header
	if (skb->pkt_type == PACKET_OUTGOING &&
	    (bpf_skb_load_bytes_relative(skb, 0, &network, sizeof(network), BPF_HDR_START_NET) ||
	     network != word64(w->bytes)))
		first = ETHERNET;
	return steer_window(w, f.length, first);
}
