// Header constants and tests that steering at fixed offsets (plain.h) and the walk (walk.h) share.

#pragma once

#include "common.h"

// The kinds of tunnel, with the values of packet.TunnelKind.
enum { GRE = 1, ERSPAN, VXLAN, GENEVE, GTP, IPIP, MPLS_TUNNEL, TZSP, GPE, CAPWAP, L2TP, JMIRROR, ETHERIP };

// The flag in tunnel_ports for a port that also marks a tunnel as the source port.
enum { BY_SOURCE = 0x80 };

// The type of the next header: an EtherType, PROTOCOL plus an IP protocol, or a value from ANY_IP
// up for a header that has no number of either kind.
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
	UDP_TUNNEL = 0x11000, // plus the kind of tunnel
	PROTOCOL = 0x20000,
	IPV4 = 0x0800,
	IPV6 = 0x86dd,
	MPLS = 0x8847,
	MPLS_MULTICAST = 0x8848,
	ETHERNET = 0x6558,
	VLAN = 0x8100,
	SERVICE_VLAN = 0x88a8,
	LEGACY_QINQ = 0x9100,
	PPP_IN_GRE = 0x880b,
	WCCP = 0x883e,
	PPPOE = 0x8864,
	ERSPAN_I_II = 0x88be,
	ERSPAN_III = 0x22eb,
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

// IP protocols.
enum {
	HOP_BY_HOP = 0,
	ICMP = 1,
	IPV4_IN_IP = 4,
	TCP = 6,
	UDP = 17,
	IPV6_IN_IP = 41,
	IPV6_ROUTING = 43,
	IPV6_FRAGMENT = 44,
	GRE_IN_IP = 47,
	ESP = 50,
	ICMPV6 = 58,
	IPV6_OPTIONS = 60,
	ETHERIP_IN_IP = 97,
	SCTP = 132,
	MPLS_IN_IP = 137,
	ETHERNET_IN_IP = 143,
};

const volatile __u64 seed;                 // of the hash
const volatile __u16 decap;                // a bit for each kind of tunnel to decapsulate
const volatile __u8 tunnel_ports[1 << 16]; // the kind of tunnel by UDP port; see packet.PortTable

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

static __always_inline int is_tag(__u64 type) { return type == VLAN || type == SERVICE_VLAN || type == LEGACY_QINQ; }
static __always_inline int is_mpls(__u64 type) { return type == MPLS || type == MPLS_MULTICAST; }

// Returns the size of a switch's tag that has a fixed size and ends with an EtherType, or else 0.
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

static __always_inline int decapsulates(__u64 kind) { return decap >> kind & 1; }

static __always_inline __u64 tunnel_of_port(const __u8 *b) { return tunnel_ports[clamp(be16(b), 0xffff)]; }

// Returns the kind of tunnel that the ports of the UDP header at b stand for, or 0. The destination
// port decides, or else the source port if its entry has BY_SOURCE.
static __always_inline __u64 udp_tunnel(const __u8 *b)
{
	__u64 from = tunnel_of_port(b);
	return (tunnel_of_port(b + 2) ?: from & -(from >> 7)) & ~BY_SOURCE;
}

// Reports whether b is an IP header whose packet is exactly left bytes long.
static __always_inline int is_whole_ip(const __u8 *b, __u64 left)
{
	return (b[0] >> 4 == 4 && be16(b + 2) == left) || (b[0] >> 4 == 6 && be16(b + 4) + 40 == left);
}

// Guesses the type of the payload under an MPLS label stack, as packet.mpls does. The payload is
// left bytes long, and 15 bytes at b must be readable.
static __always_inline __u64 under_labels(const __u8 *b, __u64 left)
{
	if (is_whole_ip(b, left))
		return ANY_IP;
	__u64 type = be16(b + 12);
	if ((type == IPV4 && b[14] >> 4 == 4) || (type == IPV6 && b[14] >> 4 == 6) ||
	    (b[0] != 0x45 && (type == VLAN || is_switch_tag(type))) || type == SERVICE_VLAN)
		return ETHERNET;
	return b[0] >> 4 ? ANY_IP : CONTROL_WORD;
}
