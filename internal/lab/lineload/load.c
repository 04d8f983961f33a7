//go:build ignore

// An XDP program that rewrites a frame, keeps a pace, and hands the frame to the
// program under test. BPF_PROG_TEST_RUN repeats it on the same bytes.

#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define FRAMES_PER_READING 32 // frames in a burst, between two readings of the clock
#define MAX_SPINS 8192        // of the wait before a burst; this sets the lowest rate
#define SCATTER 0x9e3779b97f4a7c15ULL // odd, so a product with it keeps distinct numbers distinct

// Offsets of the innermost packet's fields in the frame. For an IPv6 address, the offset of its last four bytes.
const volatile __u32 source_at, destination_at, ports_at, length_at;
const volatile __u32 source, destination, bystanders_destination; // in network order
const volatile __u16 destination_port;                            // in network order
const volatile __u32 source_mask, destination_mask;               // the bits that differ among flows

const volatile __u64 flows; // 0 makes each frame a flow of its own
const volatile __u8 replies, imix;
const volatile __u64 bystander_every = ~0ULL; // one frame in this many is a bystander's
const volatile __u32 bystander_packets = 1;

const volatile __u64 picoseconds_apart, duration; // the duration is in nanoseconds

struct counters {
	__u64 frames, bystander_frames;
	__u64 began, ended; // CLOCK_MONOTONIC
	__u64 random, next_bystander; // the random generator's state; frames since the last bystander's
	__u64 length; // of the frame, under IMIX
} progress = {.length = 60};

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} target SEC(".maps");

// Waits until the next frame is due. Returns 0 once the load's time is over.
static __always_inline int keep_pace(void)
{
	if (progress.ended - progress.began >= duration)
		return 0;
	__u64 now = bpf_ktime_get_ns();
	if (!progress.began)
		progress.began = now;
	__u64 due = progress.began + progress.frames * picoseconds_apart / 1000;
	for (int i = 0; i < MAX_SPINS && now < due; i++)
		now = bpf_ktime_get_ns();
	progress.ended = now;
	return 1;
}

// Gives seven frames in twelve 60 bytes, four 590 and one 1,514, and returns the length.
static __always_inline __u32 resize(struct xdp_md *xdp)
{
	__u32 place = progress.frames % 12, length = place == 5 ? 1514 : place % 3 == 1 ? 590 : 60;
	bpf_xdp_adjust_tail(xdp, length - progress.length);
	progress.length = length;
	return length;
}

// Returns 48 bits that identify the next frame's flow. Different flows get different bits.
static __always_inline __u64 next_flow(void)
{
	progress.random = progress.random * 6364136223846793005ULL + 1442695040888963407ULL;
	__u64 number = flows ? (progress.random >> 32) * flows >> 32 : progress.frames;
	__u64 bits = number * SCATTER & ((1ULL << 48) - 1);
	return bits ^ bits >> 24;
}

SEC("xdp")
int offer(struct xdp_md *xdp)
{
	if (progress.frames % FRAMES_PER_READING == 0 && !keep_pace())
		return XDP_DROP;
	__u32 length = imix ? resize(xdp) : 0;
	__u8 *frame = (void *)(long)xdp->data;
	if (frame + ports_at + 4 > (__u8 *)(long)xdp->data_end)
		return XDP_ABORTED;
	if (imix)
		*(__u16 *)(frame + length_at) = bpf_htons(length - 14);

	__u64 bits = next_flow();
	__u32 from = source ^ (bits >> 16 & source_mask);
	__u32 to = destination ^ (bits * SCATTER >> 32 & destination_mask);
	__u32 ports = (__u32)destination_port << 16 | (__u16)bits;
	if (++progress.next_bystander == bystander_every) {
		__u32 number = progress.bystander_frames++ / bystander_packets;
		from = source ^ bpf_htonl(number);
		to = bystanders_destination;
		ports = (__u32)destination_port << 16 | bpf_htons(50000);
		progress.next_bystander = 0;
	} else if (replies && progress.random >> 31 & 1) {
		__u32 client = from;
		from = to;
		to = client;
		ports = ports << 16 | ports >> 16;
	}
	*(__u32 *)(frame + source_at) = from;
	*(__u32 *)(frame + destination_at) = to;
	*(__u32 *)(frame + ports_at) = ports;

	progress.frames++;
	bpf_tail_call_static(xdp, &target, 0);
	return XDP_ABORTED;
}
