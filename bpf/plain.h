// The fast path of steering, at fixed offsets: an unfragmented IP packet that is no tunnel, under a
// few tags and labels. A test checks that it gives the same result as the walk.

#pragma once

#include "headers.h"

#define PLAIN_TAGS 2
#define PLAIN_LABELS 6
#define NOT_PLAIN -1

// Reports whether the addresses before this transport header are the innermost.
static __always_inline int is_innermost(__u64 protocol, const __u8 *b)
{
	if (protocol == TCP)
		return 1;
	if (protocol == UDP)
		return !udp_tunnel(b);
	return protocol == ICMP || protocol == ICMPV6 || protocol == ESP || protocol == SCTP;
}

// Returns the hash of the addresses in the IP header at b, or NOT_PLAIN.
static __always_inline __s64 plain_ip(const __u8 *b, const __u8 *end)
{
	if (b + 24 > end)
		return NOT_PLAIN;
	if (b[0] == 0x45)
		return !(be16(b + 6) & 0x3fff) && is_innermost(b[9], b + 20) ? hash4(b) : NOT_PLAIN;
	if (b + 44 > end || b[0] >> 4 != 6)
		return NOT_PLAIN;
	return is_innermost(b[6], b + 40) ? hash6(b) : NOT_PLAIN;
}

// Returns the hash of the addresses that follow an EtherType, or NOT_PLAIN. The bytes from b to end
// are readable, and left is the frame's length from b on.
static __always_inline __s64 plain_hash(__u64 type, const __u8 *b, const __u8 *end, __u64 left)
{
	if (type == IPV4 || type == IPV6)
		return plain_ip(b, end);
	for (int i = 0; i < PLAIN_TAGS && is_tag(type); i++, b += 4, left -= 4) {
		if (b + 4 > end)
			return NOT_PLAIN;
		type = be16(b + 2);
	}
	for (int i = 0; i < PLAIN_LABELS && is_mpls(type); i++, b += 4, left -= 4) {
		if (b + 4 + 16 > end)
			return NOT_PLAIN;
		if (b[2] & 1)
			type = under_labels(b + 4, left - 4);
	}
	opaque(b);
	return type == IPV4 || type == IPV6 || type == ANY_IP ? plain_ip(b, end) : NOT_PLAIN;
}
