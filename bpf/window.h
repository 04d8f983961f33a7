// The state of a walk over a copy of a frame's first bytes.

#pragma once

#include "headers.h"

#define WINDOW 256 // bytes of a frame that are looked at

struct walk {
	__u8 bytes[WINDOW + 48]; // the spare bytes let a header be read without bounds checks
	__u32 at;       // the offset of the next header
	__u32 length;   // of the whole frame
	__u32 next;     // the type of the next header
	__u32 hash;     // of the innermost addresses so far
	__u64 datagram; // the hash and the id at the outermost fragment header
	enum { WHOLE, FIRST, LATER } fragment;
};

// The state is in a map so that step can be verified once, on its own.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct walk);
} walks SEC(".maps");

static __always_inline struct walk *current_walk(void) { return element(&walks, 0); }

// Steps over size bytes to a header of type next, and reports whether the walk goes on.
static __always_inline int advance(struct walk *w, __u32 size, __u32 next)
{
	w->at += size;
	w->next = next;
	return next != DONE;
}

// Records the fragment state if this is the outermost header that shows a fragment. Reports whether
// more headers follow, which they do only at offset 0.
static __always_inline int fragment(struct walk *w, __u32 id, __u32 offset, __u32 more)
{
	if ((offset || more) && w->fragment == WHOLE) {
		w->fragment = offset ? LATER : FIRST;
		w->datagram = (__u64)w->hash << 32 | id;
	}
	return !offset;
}
