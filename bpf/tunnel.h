// The walk's steps over the headers of tunnels. In each step, b points to the header, and the
// result says whether the walk goes on.

#pragma once

#include "window.h"

// Returns the header type for a "next protocol" number, which NSH and VXLAN-GPE share.
static __always_inline __u32 next_protocol(__u32 number)
{
	return number == 1 || number == 2 ? ANY_IP : number == 3 ? ETHERNET : number == 4 ? NSH : number == 5 ? MPLS : DONE;
}

static __always_inline int gre(struct walk *w, const __u8 *b)
{
	__u32 type = be16(b + 2), has_sequence = b[0] >> 4 & 1;
	__u32 size = 4 * (1 + (b[0] >> 7) + (b[0] >> 5 & 1) + has_sequence + (b[1] >> 7));
	const __u8 *inner = b + clamp(size, 20);
	if (type == ERSPAN_I_II || type == ERSPAN_III) // type II is told from type I by its sequence number
		return decapsulates(ERSPAN) &&
		       (type == ERSPAN_I_II ? advance(w, size + 8 * has_sequence, ETHERNET) : advance(w, size, type));
	if (!decapsulates(GRE))
		return is_mpls(type) && decapsulates(MPLS_TUNNEL) && advance(w, size, MPLS);
	if (type == WCCP) // version 2 has four more bytes before the IP header
		return advance(w, inner[0] >= 0x45 && inner[0] <= 0x4f ? size : size + 4, ANY_IP);
	if (type == SGT)
		return advance(w, size + 8, be16(inner));
	if (type >= 0x8200 && type <= 0x8370 && !(type & 0xf)) // Aruba
		return advance(w, size, WIFI);
	return advance(w, size, type == PPP_IN_GRE ? PPP : type);
}

// Steps over the header of a CAPWAP data packet (RFC 5415), which has fragments of its own.
static __always_inline int capwap(struct walk *w, const __u8 *b)
{
	if (b[0] || b[1] < 2 << 3 || b[3] & 0xf || b[7] & 7)
		return 0;
	if (b[3] & 0x80 && !fragment(w, be16(b + 4) | 1 << 16, be16(b + 6) >> 3, !(b[3] & 0x40)))
		return 0;
	return advance(w, 4 * (b[1] >> 3), b[2] & 1 ? WIFI : ETHERNET);
}

// Steps over an 802.11 data header, and that of an aggregate's first subframe.
static __always_inline int wifi(struct walk *w, const __u8 *b)
{
	__u32 kind = b[0], flags = b[1];
	if ((kind & 0xf) != 8) {
		kind = b[1];
		flags = b[0];
	}
	__u32 size = (flags & 3) == 3 ? 30 : 24;
	if (kind & 0x80)
		size += flags & 0x80 ? 6 : 2;
	if ((kind & 0x4c) != 8 || flags & 0x40)
		return 0;
	return advance(w, be16(b + clamp(size, 36)) == 0xaaaa ? size : size + 14, SNAP);
}

// Steps over the header of a tunnel in UDP, if the header is plausible for that kind of tunnel.
static __always_inline int in_udp(struct walk *w, const __u8 *b, __u32 kind)
{
	switch (kind) {
	case VXLAN:
		return b[0] & 8 && advance(w, 8, ETHERNET);
	case GPE:
		return b[0] < 16 && !b[1] && !b[2] && advance(w, 8, b[3] ? next_protocol(b[3]) : ETHERNET);
	case GENEVE:
		return b[0] < 64 && advance(w, 8 + 4 * b[0], be16(b + 2));
	case GRE:
		return !(be16(b) & ~0xb000) && advance(w, 0, PROTOCOL + GRE_IN_IP);
	case MPLS_TUNNEL:
		return advance(w, 0, MPLS);
	case TZSP:
		return b[0] == 1 && advance(w, 4, TZSP_TAG);
	case CAPWAP:
		return capwap(w, b);
	case L2TP:
		return (be16(b) & ~0x4b00) == 2 && // a data message of version 2
		       advance(w, 6 + (b[0] >> 5 & 2) + (b[0] >> 1 & 4), b[0] & 2 ? L2TP_OFFSET : PPP);
	case JMIRROR:
		if (be16(b + 8) == 0xff03)
			return advance(w, 8, PPP);
		if ((b[8] == 0x45 && !(be16(b + 14) & 0x9fff)) || is_whole_ip(b + 8, w->length - w->at - 8))
			return advance(w, 8, ANY_IP);
		return 0;
	case GTP:
		if (b[0] >> 4 != 3 || b[1] != 0xff)
			return 0;
		return b[0] & 4 ? advance(w, 11, GTP_EXTENSION) : advance(w, b[0] & 3 ? 12 : 8, ANY_IP);
	}
	return 0;
}
