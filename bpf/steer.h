// Steering: which worker gets a frame.
//
// The choice is a hash of the two innermost IP addresses, in either order, so a
// flow's directions, fragments and egress copies meet. Ports are left out since
// later fragments have none.

#pragma once

#include "fragment.h"
#include "frame.h"
#include "plain.h"
#include "walk.h"

const volatile __u32 workers = 1;
// Set by the test that compares the walk with steering at fixed offsets.
const volatile __u8 always_walk;

static __always_inline __u32 worker_of(__u64 hash) { return hash * workers >> 32; }

// Returns the worker for the frame whose bytes are in the walk's window. first is the type of the
// header that they start with.
__attribute__((noinline)) int steer_by_walk(__u32 length, __u32 first)
{
	struct walk *w = current_walk();
	if (!w)
		return 0;
	walk(w, length, first);
	if (w->fragment == WHOLE)
		return worker_of(w->hash);
	return fragment_worker(w->datagram, worker_of(w->hash), w->fragment == FIRST);
}

// Is steer_by_walk, but tries fixed offsets first.
static __always_inline __u32 steer_window(struct walk *w, __u32 length, __u32 first)
{
	const __u8 *b = w->bytes, *end = b + clamp(length, WINDOW);
	__s64 hash = first == ETHERNET ? plain_hash(be16(b + 12), b + 14, end, length - 14)
	                               : plain_hash(first, b, end, length);
	return hash == NOT_PLAIN ? steer_by_walk(length, first) : worker_of(hash);
}

// Returns the worker for an Ethernet frame. Under XDP, the fast path reads the frame in place.
static __always_inline __u32 steer(const struct frame *f)
{
	if (workers == 1)
		return 0;
	if (f->is_xdp && !always_walk && f->data + 14 <= f->end) {
		__s64 hash = plain_hash(be16(f->data + 12), f->data + 14, f->end, f->length - 14);
		if (hash != NOT_PLAIN)
			return worker_of(hash);
	}
	struct walk *w = current_walk();
	if (!w || !copy_frame(w->bytes, f, WINDOW))
		return 0;
	return f->is_xdp ? steer_by_walk(f->length, ETHERNET) : steer_window(w, f->length, ETHERNET);
}
