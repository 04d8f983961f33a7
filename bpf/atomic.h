// The two atomic operations that the ring needs.
//
// Atomics that return a value came with Linux 5.12, and on arm64 with 5.18. The
// object that is compiled with SPIN_LOCKS makes do without them.

#pragma once

#include "common.h"

// Set if the CPU may make a store visible to other CPUs before the stores that preceded it.
const volatile __u8 weak_order;

#ifndef SPIN_LOCKS

static __always_inline int compare_and_swap(__u64 *word, __u64 expected, __u64 value, __u32 worker)
{
	return __sync_val_compare_and_swap(word, expected, value) == expected;
}

static __always_inline void ordered_store(__u64 *word, __u64 value) { __sync_lock_test_and_set(word, value); }

#else

struct lock {
	struct bpf_spin_lock lock;
	__u8 padding[CACHE_LINE - sizeof(struct bpf_spin_lock)];
};

// One lock for each worker, for compare_and_swap, and then one for each CPU, for ordered_store.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct lock);
} locks SEC(".maps");

static __always_inline int compare_and_swap(__u64 *word, __u64 expected, __u64 value, __u32 worker)
{
	struct lock *l = element(&locks, worker);
	if (!l)
		return 0;
	bpf_spin_lock(&l->lock);
	int swapped = ONCE(*word) == expected;
	if (swapped)
		ONCE(*word) = value;
	bpf_spin_unlock(&l->lock);
	return swapped;
}

// Uses a lock as a memory barrier: on arm64, no access moves across an unlock that a lock follows.
// The lock belongs to this CPU, so it is never contended.
static __always_inline void ordered_store(__u64 *word, __u64 value)
{
	struct lock *l = element(&locks, MAX_WORKERS + bpf_get_smp_processor_id());
	if (!l)
		return;
	bpf_spin_lock(&l->lock);
	bpf_spin_unlock(&l->lock);
	bpf_spin_lock(&l->lock);
	ONCE(*word) = value;
	bpf_spin_unlock(&l->lock);
}

#endif

// Stores value so that a reader who sees it also sees everything that this CPU stored before.
static __always_inline void store_release(__u64 *word, __u64 value)
{
	compiler_barrier();
	if (weak_order)
		ordered_store(word, value);
	else
		ONCE(*word) = value;
}
