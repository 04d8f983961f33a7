// What both ways of steering know about headers.

#pragma once

#include "common.h"

// The values of packet.Kind, and the flag that packet.PortTable adds.
enum { GRE = 1, ERSPAN, VXLAN, GENEVE, GTP, IPIP, MPLS_TUNNEL, TZSP, GPE, CAPWAP, L2TP, JMIRROR, ETHERIP, BY_SOURCE = 0x80 };

// What comes next: an EtherType, an IP protocol above PROTOCOL, or one of ours.
enum {
	DONE = 0,
	ANY_IP = 0x10000,
	CONTROL_WORD,
	PPP,
	GTP_EXTENSION,
	TZSP_TAG,
	L2TP_OFFSET,
	WIFI,
	SNAP,
	UDP_TUNNEL = 0x11000, // and its kind
	PROTOCOL = 0x20000,
	IPV4 = 0x0800,
	IPV6 = 0x86dd,
	MPLS = 0x8847,
	ETHERNET = 0x6558,
	MACSEC = 0x88e5,
	PBB = 0x88e7,
	FABRICPATH = 0x8903,
	NEXUS_TIME = 0x8905,
	SGT = 0x8909,
	VN_TAG = 0x8926,
	E_TAG = 0x893f,
	NSH = 0x894f,
	CISCO_TIME = 0x8988,
	ARISTA = 0xd28b,
};

enum { ICMP = 1, TCP = 6, UDP = 17, ESP = 50, ICMPV6 = 58, SCTP = 132 };

const volatile __u64 seed;
const volatile __u16 decap;
const volatile __u8 tunnel_ports[1 << 16];

static __always_inline __u64 be16(const __u8 *b) { return bpf_ntohs(*(const __u16 *)b); }
static __always_inline __u64 word32(const __u8 *b) { return *(const __u32 *)b; }
static __always_inline __u64 word64(const __u8 *b) { return *(const __u64 *)b; }

static __always_inline __u64 mix(__u64 x)
{
	x = (x ^ seed) * 0x9e3779b97f4a7c15ULL;
	return (x ^ x >> 32) * 0xd6e8feb86659fd93ULL;
}

static __always_inline __u64 mix6(const __u8 *address) { return mix(mix(word64(address)) ^ word64(address + 8)); }

// These hash an IP header's two addresses, in either order, into 32 bits.
static __always_inline __u64 hash4(const __u8 *b) { return (mix(word32(b + 12)) + mix(word32(b + 16))) >> 32; }
static __always_inline __u64 hash6(const __u8 *b) { return (mix6(b + 8) + mix6(b + 24)) >> 32; }

static __always_inline int is_tag(__u64 type) { return type == 0x8100 || type == 0x88a8 || type == 0x9100; }
static __always_inline int is_mpls(__u64 type) { return type == MPLS || type == 0x8848; }

// Returns the size of a switch's tag that ends with an EtherType, if it has only one size.
static __always_inline __u64 fixed_tag(__u64 type)
{
	if (type == VN_TAG)
		return 6;
	return type == SGT || type == E_TAG || type == CISCO_TIME || type == NEXUS_TIME ? 8 : 0;
}

static __always_inline int is_switch_tag(__u64 type)
{
	return fixed_tag(type) || type == MACSEC || type == PBB || type == FABRICPATH || type == NSH || type == ARISTA;
}

static __always_inline int opens(__u64 kind) { return decap >> kind & 1; }

static __always_inline __u64 tunnel_of_port(const __u8 *b) { return tunnel_ports[clamp(be16(b), 0xffff)]; }

// Returns the kind of tunnel that a UDP header has the port of, or 0.
static __always_inline __u64 udp_tunnel(const __u8 *b)
{
	__u64 from = tunnel_of_port(b);
	return (tunnel_of_port(b + 2) ?: from & -(from >> 7)) & ~BY_SOURCE;
}

// Reports whether b is an IP header that has just the length of what is left.
static __always_inline int is_whole_ip(const __u8 *b, __u64 left)
{
	return (b[0] >> 4 == 4 && be16(b + 2) == left) || (b[0] >> 4 == 6 && be16(b + 4) + 40 == left);
}

// Guesses, as packet.mpls does, what the left bytes under a label stack are.
// It reads 15 of them.
static __always_inline __u64 under_labels(const __u8 *b, __u64 left)
{
	if (is_whole_ip(b, left))
		return ANY_IP;
	__u64 type = be16(b + 12);
	if ((type == IPV4 && b[14] >> 4 == 4) || (type == IPV6 && b[14] >> 4 == 6) ||
	    (b[0] != 0x45 && (type == 0x8100 || is_switch_tag(type))) || type == 0x88a8)
		return ETHERNET;
	return b[0] >> 4 ? ANY_IP : CONTROL_WORD;
}
