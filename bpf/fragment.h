// Steering of fragments. Only the first fragment of a tunnel packet shows the inner addresses, so
// the worker that is chosen for the earliest fragment to arrive is remembered for the others.

#pragma once

#include "headers.h"

#define CHOICE_SETS (1 << 13)
#define CHOICE_WAYS 8
#define TIME_SHIFT 26 // times are in units of 67 ms
#define TIME_BITS 25

// The worker that was chosen for a datagram. It is one word, so that it needs no lock.
union choice {
	struct {
		__u64 worker : 6;
		__u64 saw_first : 1;    // the fragment with offset 0 has arrived
		__u64 time : TIME_BITS; // of the latest fragment
		__u64 tag : 32;         // from the hash of the datagram's addresses and id
	};
	__u64 word;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY); // a set-associative cache of union choice
	__uint(max_entries, CHOICE_SETS);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, CHOICE_WAYS * sizeof(__u64));
} choices SEC(".maps");

// Returns the time between two choices, in units of 1 << TIME_SHIFT nanoseconds.
static __always_inline __u64 age(union choice stored, union choice now)
{
	return ((__u64)now.time - stored.time) & ((1 << TIME_BITS) - 1);
}

// Reports whether a remembered choice applies to a new fragment. If the choice is old, or the
// fragment is a second first fragment, then the id has been reused for another datagram.
static __always_inline int still_holds(union choice stored, union choice now)
{
	if (stored.saw_first)
		return !now.saw_first && age(stored, now) <= SECOND >> TIME_SHIFT;
	return age(stored, now) <= 30 * SECOND >> TIME_SHIFT;
}

// Returns the worker that was chosen for the datagram, or else chooses the given worker. A new
// choice replaces the oldest in its set.
__attribute__((noinline)) int fragment_worker(__u64 datagram, __u32 worker, __u32 is_first)
{
	__u64 hash = mix(datagram);
	__u64 *set = element(&choices, mix(hash) >> 32 & (CHOICE_SETS - 1));
	if (!set)
		return worker;
	union choice now = {
		.worker = worker,
		.saw_first = is_first,
		.time = bpf_ktime_get_ns() >> TIME_SHIFT,
		.tag = hash >> 32,
	};
	__u64 victim = 0, oldest = 0;
	for (int way = 0; way < CHOICE_WAYS; way++) {
		union choice stored = {.word = ONCE(set[way])};
		if (stored.tag == now.tag) {
			if (still_holds(stored, now)) {
				now.worker = stored.worker;
				now.saw_first |= stored.saw_first;
			}
			victim = way;
			break;
		}
		__u64 staleness = stored.word ? age(stored, now) : 1 << TIME_BITS;
		if (staleness > oldest) {
			oldest = staleness;
			victim = way;
		}
	}
	ONCE(set[clamp(victim, CHOICE_WAYS - 1)]) = now.word;
	return now.worker;
}
