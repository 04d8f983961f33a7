// A frame as one of the hooks shows it, and how its bytes are copied.

#pragma once

#include "common.h"

#define CHUNK 32 // bytes that are copied after one bounds check

// Set if XDP frames may lie in several buffers, and the kernel has the helpers to read them.
const volatile __u8 multi_buffer;

struct frame {
	void *context;
	int is_xdp;             // a constant; otherwise the context is an skb
	const __u8 *data, *end; // of the first buffer; only for XDP
	__u64 length;
};

static __always_inline struct frame xdp_frame(struct xdp_md *xdp)
{
	struct frame f = {.context = xdp, .is_xdp = 1};
	if (multi_buffer)
		f.length = bpf_xdp_get_buff_len(xdp);
	f.data = (void *)(long)xdp->data;
	f.end = (void *)(long)xdp->data_end;
	if (!multi_buffer)
		f.length = f.end - f.data;
	return f;
}

static __always_inline struct frame skb_frame(struct __sk_buff *skb)
{
	return (struct frame){.context = skb, .length = skb->len};
}

// Copies CHUNK bytes as words. The compiler would copy byte by byte, not knowing the alignment.
static __always_inline void copy_chunk(__u8 *to, const __u8 *from)
{
#pragma unroll
	for (int i = 0; i < CHUNK / 8; i++)
		((__u64 *)to)[i] = ((const __u64 *)from)[i];
}

// Copies the chunk that ends with byte n of the frame. It may overlap the chunk before it.
static __always_inline void copy_last_chunk(__u8 *to, const struct frame *f, __u64 n, const __u64 limit)
{
	__u64 last = clamp(n - CHUNK, limit - CHUNK);
	const __u8 *from = f->data + last;
	opaque(from);
	if (from + CHUNK <= f->end)
		copy_chunk(to + last, from);
}

// Copies n bytes, up to limit, that the first buffer holds.
static __always_inline void copy_direct(__u8 *to, const struct frame *f, __u64 n, const __u64 limit)
{
	if (n < CHUNK) {
#pragma nounroll
		for (__u64 at = 0; at < CHUNK; at++) {
			const __u8 *from = f->data + at;
			opaque(from);
			if (from + 1 > f->end)
				break;
			to[at] = *from;
		}
		return;
	}
#pragma unroll
	for (__u64 at = 0; at < limit - CHUNK; at += CHUNK) {
		if (f->data + at + CHUNK > f->end)
			break;
		copy_chunk(to + at, f->data + at);
	}
	copy_last_chunk(to, f, n, limit);
}

// Copies the frame's first bytes, up to limit. Returns the number copied, which is 0 on failure.
static __always_inline __u64 copy_frame(__u8 *to, const struct frame *f, const __u64 limit)
{
	__u64 n = clamp(f->length, limit);
	if (!f->is_xdp)
		return bpf_skb_load_bytes(f->context, 0, to, clamp_length(n, limit)) ? 0 : n;
	if (multi_buffer && f->end - f->data < n)
		return bpf_xdp_load_bytes(f->context, 0, to, clamp_length(n, limit)) ? 0 : n;
	copy_direct(to, f, n, limit);
	return n;
}

// Is copy_direct for a limit that is too high to unroll. n must be at least CHUNK.
static __always_inline void copy_in_loop(__u8 *to, const struct frame *f, __u64 n, const __u64 limit)
{
#pragma nounroll
	for (__u64 at = 0; at < limit - CHUNK; at += CHUNK) {
		opaque(at); // or the compiler counts from -CHUNK, and Linux 7.3 refuses a pointer before the block
		const __u8 *from = f->data + at;
		opaque(from);
		if (from + CHUNK > f->end)
			break;
		copy_chunk(to + at, from);
	}
	copy_last_chunk(to, f, n, limit);
}
