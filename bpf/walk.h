// Steering by a walk over any headers, on a copy of the frame's first bytes.
//
// It follows internal/packet only as far as it must: where the two disagree, a
// flow's packets are shared between records, and the counts stay right.

#pragma once

#include "headers.h"

#define WINDOW 256   // bytes of a frame that are looked at
#define MAX_STEPS 48 // headers, tags and labels

struct walk {
	__u8 bytes[WINDOW + 48]; // the spare ones let a header be read without checks
	__u32 at, length, next;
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

static __always_inline int advance(struct walk *w, __u32 size, __u32 next)
{
	w->at += size;
	w->next = next;
	return next != DONE;
}

// Reports whether the headers go on behind a fragment header.
static __always_inline int fragment(struct walk *w, __u32 id, __u32 offset, __u32 more)
{
	if ((offset || more) && w->fragment == WHOLE) {
		w->fragment = offset ? LATER : FIRST;
		w->datagram = (__u64)w->hash << 32 | id;
	}
	return !offset;
}

static __always_inline int gre(struct walk *w, const __u8 *b)
{
	__u32 type = be16(b + 2), numbered = b[0] >> 4 & 1;
	__u32 size = 4 * (1 + (b[0] >> 7) + (b[0] >> 5 & 1) + numbered + (b[1] >> 7));
	__u32 kind = type == 0x88be || type == 0x22eb ? ERSPAN : (type | 0xf) == (MPLS | 0xf) ? GRE | MPLS_TUNNEL : GRE;
	if (!(decap & kind))
		return 0;
	if (type == 0x88be)
		return advance(w, size + 8 * numbered, ETHERNET);
	return advance(w, size, type == 0x880b ? PPP : type);
}

static __always_inline int udp(struct walk *w, const __u8 *b)
{
	__u32 kind = udp_tunnel(b);
	if (kind == VXLAN && b[8] & 8)
		return advance(w, 16, ETHERNET);
	if (kind == GENEVE && b[8] < 64)
		return advance(w, 16 + 4 * b[8], be16(b + 10));
	if (kind == MPLS_TUNNEL)
		return advance(w, 8, MPLS);
	if (kind == TZSP && b[8] == 1)
		return advance(w, 12, TZSP_TAG);
	if (kind == GTP && b[8] >> 4 == 3 && b[9] == 0xff)
		return b[8] & 4 ? advance(w, 19, GTP_EXTENSION) : advance(w, b[8] & 3 ? 20 : 16, ANY_IP);
	return 0;
}

// Steps over one header, and reports whether another follows.
__attribute__((noinline)) int step(void)
{
	struct walk *w = current_walk();
	if (!w)
		return 0;
	const __u8 *b = w->bytes + clamp(w->at, WINDOW);
	// What lies past the frame is an earlier frame's, and must not reach the hash.
	__s64 left = (__s64)clamp(w->length, WINDOW) - w->at;
	if (left < 8)
		return 0;

	switch (w->next) {
	case ETHERNET:
		return advance(w, 14, be16(b + 12));
	case 0x8100:
	case 0x88a8:
	case 0x9100:
		return advance(w, 4, be16(b + 2));
	case MPLS:
	case 0x8848:
		return advance(w, 4, b[2] & 1 ? under_labels(b + 4, w->length - w->at - 4) : MPLS);
	case CONTROL_WORD:
		return advance(w, 4, ETHERNET);
	case 0x8864:
		return advance(w, 6, PPP);
	case PPP:
		if (b[0] == 0xff || b[0] == 0)
			return advance(w, b[0] ? 2 : 1, PPP);
		if (b[0] == 2)
			return advance(w, 2, (b[1] | 2) == 0x83 ? MPLS : DONE);
		return advance(w, 1, b[0] == 0x21 || b[0] == 0x57 ? ANY_IP : DONE);
	case 0x22eb:
		return advance(w, 12 + 8 * (b[11] & 1), b[10] & 0x7c ? ANY_IP : ETHERNET);
	case GTP_EXTENSION: // at the byte that names it
		return b[0] ? advance(w, 4 * b[1], GTP_EXTENSION) : advance(w, 1, ANY_IP);
	case TZSP_TAG:
		return b[0] == 1 ? advance(w, 1, ETHERNET) : advance(w, b[0] ? 2 + b[1] : 1, TZSP_TAG);
	case ANY_IP:
	case IPV4:
	case IPV6:
		if (b[0] >> 4 == 4 && left >= 20) {
			w->hash = hash4(b);
			return fragment(w, be16(b + 4), be16(b + 6) & 0x1fff, b[6] & 0x20) &&
			       advance(w, 4 * (b[0] & 0xf), PROTOCOL + b[9]);
		}
		if (b[0] >> 4 != 6 || left < 40)
			return 0;
		w->hash = hash6(b);
		return advance(w, 40, PROTOCOL + b[6]);
	case PROTOCOL + 0:
	case PROTOCOL + 43:
	case PROTOCOL + 60:
		return advance(w, 8 + 8 * b[1], PROTOCOL + b[0]);
	case PROTOCOL + 44:
		return fragment(w, word32(b + 4), be16(b + 2) >> 3, b[3] & 1) && advance(w, 8, PROTOCOL + b[0]);
	case PROTOCOL + 4:
	case PROTOCOL + 41:
		return advance(w, 0, decap & IPIP ? ANY_IP : DONE);
	case PROTOCOL + 137:
		return advance(w, 0, decap & MPLS_TUNNEL ? MPLS : DONE);
	case PROTOCOL + 47:
		return gre(w, b);
	case PROTOCOL + UDP:
		return udp(w, b);
	}
	// LLC/SNAP, behind an 802.3 length.
	return w->next <= 1500 && be16(b) == 0xaaaa && advance(w, 8, be16(b + 6));
}

// Walks a frame of that length, whose bytes are in w and start with first.
static __always_inline void walk(struct walk *w, __u32 length, __u32 first)
{
	w->at = w->hash = w->fragment = 0;
	w->length = length;
	w->next = first;
	for (int i = 0; i < MAX_STEPS && step(); i++)
		;
}
