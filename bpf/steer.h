// Steering: which worker gets a frame.
//
// The choice is a hash of the two innermost IP addresses, in either order, so a
// flow's directions, fragments and egress copies meet. Ports are left out since
// later fragments have none. The walk follows internal/packet only as far as it
// must: where the two disagree, a flow's packets are shared between records,
// and the counts stay right.

#pragma once

#define WINDOW 256   // bytes of a frame that are looked at
#define MAX_STEPS 48 // headers, tags and labels
#define SECOND 1000000000ULL

// The bits of packet.Decap.
enum { GRE = 1, ERSPAN = 2, VXLAN = 4, GENEVE = 8, GTP = 16, IPIP = 32, MPLS_TUNNEL = 64, TZSP = 128 };

// What comes next: an EtherType, an IP protocol above PROTOCOL, or one of ours.
enum {
	DONE = 0,
	ANY_IP = 0x10000,
	PPP,
	GTP_EXTENSION,
	TZSP_TAG,
	PROTOCOL = 0x20000,
	IPV4 = 0x0800,
	IPV6 = 0x86dd,
	MPLS = 0x8847,
	ETHERNET = 0x6558,
};

const volatile __u32 workers = 1;
const volatile __u64 seed;
const volatile __u8 decap;
const volatile __u8 tunnel_ports[1 << 16];

struct datagram {
	__u32 addresses; // their hash
	__u32 id;
};

struct walk {
	__u8 bytes[WINDOW + 48]; // the spare ones let a header be read without checks
	__u32 at, length, next;
	__u32 hash;
	struct datagram datagram; // of the outermost fragment header
	enum { WHOLE, FIRST, LATER } fragment;
};

// The state is in a map so that step can be verified once, on its own.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct walk);
} walks SEC(".maps");

struct choice {
	__u64 time;
	__u32 worker;
	__u32 named; // the first fragment has come
};

// Only the first fragment of a tunnel packet shows the inner addresses, so the
// worker that one fragment gets is kept for the others.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1 << 14);
	__type(key, struct datagram);
	__type(value, struct choice);
} choices SEC(".maps");

// The barriers keep the compiler from checking one copy and using another.
static __always_inline __u64 clamp(__u64 n, const __u64 limit)
{
	asm volatile("" : "+r"(n));
	if (n > limit)
		n = limit;
	asm volatile("" : "+r"(n));
	return n;
}

static __always_inline __u32 be16(const __u8 *b) { return b[0] << 8 | b[1]; }
static __always_inline __u32 word(const __u8 *b) { return be16(b) << 16 | be16(b + 2); }

static __always_inline __u64 mix(__u64 x)
{
	x = (x ^ seed) * 0x9e3779b97f4a7c15ULL;
	return (x ^ x >> 32) * 0xd6e8feb86659fd93ULL;
}

static __always_inline __u64 mix6(const __u8 *a)
{
	return mix(mix((__u64)word(a) << 32 | word(a + 4)) ^ ((__u64)word(a + 8) << 32 | word(a + 12)));
}

static __always_inline struct walk *current_walk(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&walks, &zero);
}

static __always_inline struct walk *begin_walk(__u32 length, __u32 first)
{
	struct walk *w = current_walk();
	if (w) {
		w->at = w->hash = w->fragment = 0;
		w->length = length;
		w->next = first;
	}
	return w;
}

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
		w->datagram = (struct datagram){w->hash, id};
	}
	return !offset;
}

// Mirrors the guess of packet.mpls.
static __always_inline int under_labels(struct walk *w, const __u8 *b)
{
	__u32 left = w->length - w->at - 4, type = be16(b + 12);
	if ((b[0] >> 4 == 4 && be16(b + 2) == left) || (b[0] >> 4 == 6 && be16(b + 4) + 40 == left))
		return advance(w, 4, ANY_IP);
	if ((type == IPV4 && b[14] >> 4 == 4) || (type == IPV6 && b[14] >> 4 == 6) ||
	    (type == 0x8100 && b[0] != 0x45) || type == 0x88a8)
		return advance(w, 4, ETHERNET);
	return b[0] >> 4 ? advance(w, 4, ANY_IP) : advance(w, 8, ETHERNET);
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
	__u32 kind = tunnel_ports[be16(b + 2)] ?: tunnel_ports[be16(b)] & GTP;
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
		return b[2] & 1 ? under_labels(w, b + 4) : advance(w, 4, MPLS);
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
			w->hash = (mix(word(b + 12)) + mix(word(b + 16))) >> 32;
			return fragment(w, be16(b + 4), be16(b + 6) & 0x1fff, b[6] & 0x20) &&
			       advance(w, 4 * (b[0] & 0xf), PROTOCOL + b[9]);
		}
		if (b[0] >> 4 != 6 || left < 40)
			return 0;
		w->hash = (mix6(b + 8) + mix6(b + 24)) >> 32;
		return advance(w, 40, PROTOCOL + b[6]);
	case PROTOCOL + 0:
	case PROTOCOL + 43:
	case PROTOCOL + 60:
		return advance(w, 8 + 8 * b[1], PROTOCOL + b[0]);
	case PROTOCOL + 44:
		return fragment(w, word(b + 4), be16(b + 2) >> 3, b[3] & 1) && advance(w, 8, PROTOCOL + b[0]);
	case PROTOCOL + 4:
	case PROTOCOL + 41:
		return advance(w, 0, decap & IPIP ? ANY_IP : DONE);
	case PROTOCOL + 137:
		return advance(w, 0, decap & MPLS_TUNNEL ? MPLS : DONE);
	case PROTOCOL + 47:
		return gre(w, b);
	case PROTOCOL + 17:
		return udp(w, b);
	}
	// LLC/SNAP, behind an 802.3 length.
	return w->next <= 1500 && be16(b) == 0xaaaa && advance(w, 8, be16(b + 6));
}

static __always_inline __u32 steer(struct walk *w)
{
	for (int i = 0; i < MAX_STEPS && step(); i++)
		;
	struct choice mine = {.worker = (__u64)w->hash * workers >> 32, .named = w->fragment == FIRST};
	if (w->fragment == WHOLE)
		return mine.worker;

	mine.time = bpf_ktime_get_ns();
	struct datagram key = w->datagram;
	struct choice *made = bpf_map_lookup_elem(&choices, &key);
	// An old choice, or a second first fragment, means that the id is used anew.
	if (made && mine.time - made->time < (made->named ? SECOND : 30 * SECOND) && !(made->named && mine.named)) {
		made->named |= mine.named;
		made->time = mine.time;
		return made->worker;
	}
	bpf_map_update_elem(&choices, &key, &mine, BPF_ANY);
	return mine.worker;
}
