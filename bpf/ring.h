// The kernel's end of a worker's ring. ring.go is the other end.
//
// A ring is a pool of blocks. The worker offers each free block under the next
// ticket number. A CPU claims the lowest ticket, fills that block alone,
// and publishes its length after each frame. A full block goes back to the worker.

#pragma once

#include "atomic.h"

#define SNAP_LENGTH 512
#define LONG_SNAP_LENGTH (17 << 10)
#define CLAIM_ATTEMPTS 64 // an attempt fails only because another CPU's succeeded
#define NO_BLOCK -1

enum sample_flag { SAMPLE_OUTBOUND = 1, SAMPLE_TAGGED = 2 };

// The header that precedes a frame's bytes in a block. Samples start at multiples of 8.
struct sample {
	__u64 time;   // CLOCK_MONOTONIC
	__u32 length; // of the whole frame
	__u32 ifindex;
	__u16 captured;     // the number of bytes that follow
	__u16 segment_size; // of an outbound packet that is yet to be segmented; else 0
	__u16 vlan;         // the tag that the kernel holds outside the frame, with SAMPLE_TAGGED
	__u16 flags;        // enum sample_flag
};

// A block starts with a word that holds the offset at which its samples end, or
// 0 before the first sample. BLOCK_FULL is added when the last sample is published.
enum block_layout { BLOCK_FULL = 1, BLOCK_HEADER = 8 };

const volatile __u64 snap_length = SNAP_LENGTH; // or LONG_SNAP_LENGTH
const volatile __u64 last_offset; // in a block, at which the longest sample still fits
const volatile __u64 offer_slots = 1; // for each worker; a power of two

// By worker: an array of blocks.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, MAX_WORKERS);
	__type(key, __u32);
	__type(value, __u32);
} rings SEC(".maps");

// By worker and ticket: the low 32 bits of the ticket, above the number of the block that is
// offered under it. One word holds both, so the order of loads does not matter.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__type(value, __u64);
} offers SEC(".maps");

// By worker: the lowest ticket that is not claimed.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_WORKERS);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, CACHE_LINE);
} tickets SEC(".maps");

// One CPU's state in one worker's ring.
struct lane {
	__u32 block;   // the number of the block that the CPU is filling
	__u32 end;     // the offset at which that block's samples end; 0 if the CPU has no block
	__u64 dropped; // frames that found no room
};

// Claims the next free block of a worker's ring. Returns its number, or NO_BLOCK.
__attribute__((noinline)) int claim(__u32 worker)
{
	__u64 *next = element(&tickets, worker);
	if (!next)
		return NO_BLOCK;
	for (int i = 0; i < CLAIM_ATTEMPTS; i++) {
		__u64 ticket = ONCE(*next);
		__u64 *slot = element(&offers, worker * offer_slots + (ticket & (offer_slots - 1)));
		if (!slot)
			break;
		__u64 offer = ONCE(*slot);
		if (offer >> 32 != (__u32)ticket) {
			if (ONCE(*next) == ticket) // the worker has not offered this ticket yet: the ring is full
				break;
		} else if (compare_and_swap(next, ticket, ticket + 1, worker)) {
			return (__u32)offer;
		}
	}
	return NO_BLOCK;
}

static __always_inline void *block_of(__u32 worker, __u32 number)
{
	void *blocks = element(&rings, worker);
	return blocks ? element(blocks, number) : NULL;
}

// Returns the block that the lane fills, or NULL if the ring is full.
static __always_inline void *open_block(struct lane *lane, __u32 worker)
{
	if (!lane->end) {
		int block = claim(worker);
		if (block == NO_BLOCK)
			return NULL;
		lane->block = block;
		lane->end = BLOCK_HEADER;
	}
	return block_of(worker, lane->block);
}

static __always_inline struct sample *sample_at(void *block, __u32 offset)
{
	return block + clamp(offset, last_offset);
}

// Makes the sample that was just written visible to the worker. If the block has no room for
// another sample, it also marks the block as full and gives it up.
static __always_inline void publish(struct lane *lane, void *block, __u64 captured)
{
	__u64 end = lane->end + sizeof(struct sample) + ((captured + 7) & ~7);
	if (end > last_offset) {
		lane->end = 0;
		end |= BLOCK_FULL;
	} else {
		lane->end = end;
	}
	store_release(block, end);
}
