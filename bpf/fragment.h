// Only the first fragment of a tunnel packet shows the inner addresses, so the
// worker that one fragment gets is kept for the others.

#pragma once

#include "headers.h"

#define CHOICE_SETS (1 << 13)
#define CHOICE_WAYS 8
#define TIME_SHIFT 26 // times are in units of 67 ms
#define TIME_BITS 25

// One word, so that it needs no lock.
union choice {
	struct {
		__u64 worker : 6;
		__u64 named : 1; // the first fragment has come
		__u64 time : TIME_BITS;
		__u64 tag : 32;
	};
	__u64 word;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, CHOICE_SETS);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, CHOICE_WAYS * sizeof(__u64));
} choices SEC(".maps");

static __always_inline __u64 age(union choice made, union choice now)
{
	return ((__u64)now.time - made.time) & ((1 << TIME_BITS) - 1);
}

// An old choice, or a second first fragment, means that the id is used anew.
static __always_inline int still_holds(union choice made, union choice now)
{
	if (made.named)
		return !now.named && age(made, now) <= SECOND >> TIME_SHIFT;
	return age(made, now) <= 30 * SECOND >> TIME_SHIFT;
}

// Returns the worker that the datagram has, or else gives it this one. A new
// choice takes the place of the oldest in its set.
__attribute__((noinline)) int fragment_worker(__u64 datagram, __u32 worker, __u32 is_first)
{
	__u64 hash = mix(datagram);
	__u64 *set = element(&choices, mix(hash) >> 32 & (CHOICE_SETS - 1));
	if (!set)
		return worker;
	union choice now = {.worker = worker, .named = is_first, .time = bpf_ktime_get_ns() >> TIME_SHIFT, .tag = hash >> 32};
	__u64 place = 0, oldest = 0;
	for (int way = 0; way < CHOICE_WAYS; way++) {
		union choice made = {.word = ONCE(set[way])};
		if (made.tag == now.tag) {
			if (still_holds(made, now)) {
				now.worker = made.worker;
				now.named |= made.named;
			}
			place = way;
			break;
		}
		__u64 staleness = made.word ? age(made, now) : 1 << TIME_BITS;
		if (staleness > oldest) {
			oldest = staleness;
			place = way;
		}
	}
	ONCE(set[clamp(place, CHOICE_WAYS - 1)]) = now.word;
	return now.worker;
}
