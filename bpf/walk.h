// Steering by a walk over any headers, on a copy of the frame's first bytes.
//
// It follows internal/packet only as far as it must. Where the two disagree, a flow's packets go
// to several workers and so into several records, but the counts stay right.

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
	case VLAN:
	case SERVICE_VLAN:
	case LEGACY_QINQ:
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
	case MPLS_MULTICAST:
		return advance(w, 4, b[2] & 1 ? under_labels(b + 4, w->length - w->at - 4) : MPLS);
	case CONTROL_WORD:
		return advance(w, 4, ETHERNET);
	case PPPOE:
		return advance(w, 6, PPP);
	case PPP:
		if (b[0] == 0xff || b[0] == 0)
			return advance(w, b[0] ? 2 : 1, PPP);
		if (b[0] == 2)
			return advance(w, 2, (b[1] | 2) == 0x83 ? MPLS : DONE);
		return advance(w, 1, b[0] == 0x21 || b[0] == 0x57 ? ANY_IP : DONE);
	case ERSPAN_III:
		return advance(w, 12 + 8 * (b[11] & 1), b[10] & 0x7c ? ANY_IP : ETHERNET);
	case GTP_EXTENSION: // b is at the "next extension header type" byte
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
	case PROTOCOL + HOP_BY_HOP:
	case PROTOCOL + IPV6_ROUTING:
	case PROTOCOL + IPV6_OPTIONS:
		return advance(w, 8 + 8 * b[1], PROTOCOL + b[0]);
	case PROTOCOL + IPV6_FRAGMENT:
		return fragment(w, word32(b + 4), be16(b + 2) >> 3, b[3] & 1) && advance(w, 8, PROTOCOL + b[0]);
	case PROTOCOL + IPV4_IN_IP:
	case PROTOCOL + IPV6_IN_IP:
		return advance(w, 0, decapsulates(IPIP) ? ANY_IP : DONE);
	case PROTOCOL + MPLS_IN_IP:
		return advance(w, 0, decapsulates(MPLS_TUNNEL) ? MPLS : DONE);
	case PROTOCOL + ETHERIP_IN_IP:
		return advance(w, 2, decapsulates(ETHERIP) ? ETHERNET : DONE);
	case PROTOCOL + ETHERNET_IN_IP:
		return advance(w, 0, decapsulates(ETHERIP) ? ETHERNET : DONE);
	case PROTOCOL + GRE_IN_IP:
		return gre(w, b);
	case PROTOCOL + UDP:
		return udp_tunnel(b) && advance(w, 8, UDP_TUNNEL + udp_tunnel(b));
	}
	if (w->next - UDP_TUNNEL <= ETHERIP)
		return in_udp(w, b, w->next - UDP_TUNNEL);
	if (fixed_tag(w->next))
		return tag(w, b, fixed_tag(w->next));
	// A value up to 1500 is an 802.3 length, which an LLC/SNAP header may follow.
	return (w->next <= 1500 || w->next == SNAP) && be16(b) == 0xaaaa && tag(w, b, 8);
}

// Walks the frame whose bytes are in w, and leaves the hash and the fragment state there. length is
// that of the whole frame, and first is the type of its first header.
static __always_inline void walk(struct walk *w, __u32 length, __u32 first)
{
	w->at = w->hash = w->fragment = 0;
	w->length = length;
	w->next = first;
	for (int i = 0; i < MAX_STEPS && step(); i++)
		;
}
