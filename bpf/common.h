// What all parts of the kernel programs share.

#pragma once

#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_WORKERS 64
#define CACHE_LINE 64
#define SECOND 1000000000ULL

// ONCE is for memory that another CPU, or user space, accesses concurrently.
#define ONCE(x) (*(volatile typeof(x) *)&(x))
#define compiler_barrier() asm volatile("" ::: "memory")
// Keeps the compiler from checking one copy of a value and using another.
#define opaque(x) asm volatile("" : "+r"(x))

// Returns the lesser of n and limit, in a form that the verifier can follow. Every number that
// makes an offset passes through here, since older verifiers lose track of bounds.
static __always_inline __u64 clamp(__u64 n, const __u64 limit)
{
	opaque(n);
	if (n > limit)
		n = limit;
	opaque(n);
	return n;
}

// Returns a length that the verifier knows to be from 1 to limit, as BPF helpers demand. For an n
// of 0 it returns limit, so that the helper fails to read the empty frame.
static __always_inline __u64 clamp_length(__u64 n, const __u64 limit) { return clamp(n - 1, limit - 1) + 1; }

// Returns the element of an array map, or NULL if the index is out of range.
static __always_inline void *element(void *array, __u32 index) { return bpf_map_lookup_elem(array, &index); }
