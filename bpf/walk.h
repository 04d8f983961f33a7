// Steering by a walk over any headers, on a copy of the frame's first bytes.
//
// It follows internal/packet only as far as it must: where the two disagree, a
// flow's packets are shared between records, and the counts stay right.

#pragma once

#include "tunnel.h"

#define MAX_STEPS 48 // headers, tags and labels

// Steps over a tag that ends with an EtherType.
static __always_inline int tag(struct walk *w, const __u8 *b, __u64 size)
{
	return advance(w, size, be16(b + clamp(size - 2, 14)));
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
	case FABRICPATH:
		return advance(w, 2, ETHERNET);
	case PBB:
		return advance(w, 4, ETHERNET);
	case NSH:
		return advance(w, 4 * (b[1] & 0x3f), next_protocol(b[3]));
	case MACSEC:
		return !(b[0] & 0x0c) && tag(w, b, b[0] & 0x20 ? 16 : 8);
	case ARISTA:
		return be16(b) == 1 && tag(w, b, b[3] & 0x10 ? 14 : 12);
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
	case L2TP_OFFSET:
		return advance(w, 2 + be16(b), PPP);
	case WIFI:
		return wifi(w, b);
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
		return advance(w, 0, opens(IPIP) ? ANY_IP : DONE);
	case PROTOCOL + 137:
		return advance(w, 0, opens(MPLS_TUNNEL) ? MPLS : DONE);
	case PROTOCOL + 97:
		return advance(w, 2, opens(ETHERIP) ? ETHERNET : DONE);
	case PROTOCOL + 143:
		return advance(w, 0, opens(ETHERIP) ? ETHERNET : DONE);
	case PROTOCOL + 47:
		return gre(w, b);
	case PROTOCOL + UDP:
		return udp_tunnel(b) && advance(w, 8, UDP_TUNNEL + udp_tunnel(b));
	}
	if (w->next - UDP_TUNNEL <= ETHERIP)
		return in_udp(w, b, w->next - UDP_TUNNEL);
	if (fixed_tag(w->next))
		return tag(w, b, fixed_tag(w->next));
	return (w->next <= 1500 || w->next == SNAP) && be16(b) == 0xaaaa && tag(w, b, 8);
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
