// The time of a frame. Reading the clock costs more than all else that is done
// for a frame, so a busy processor gives several frames the same reading.

#pragma once

#include "common.h"

#define BUSY_FRAMES 10000 // in a second
#define FRAMES_PER_READING 16
#define LONGEST_TICK (SECOND / 100)

const volatile __u8 exact_times;

// One for each processor.
struct clock {
	__u64 time, tick; // of the latest reading
	__u32 reuses;     // that it has left
	__u32 frames;     // after counted_since
	__u64 counted_since;
	__u64 busy_until; // up to then, the past second has had BUSY_FRAMES
};

// Returns CLOCK_MONOTONIC, which is early only by less than a tick.
static __always_inline __u64 frame_time(struct clock *c)
{
	if (exact_times)
		return bpf_ktime_get_ns();
	__u64 tick = bpf_jiffies64();
	c->frames++;
	if (c->reuses && tick == c->tick) {
		c->reuses--;
		return c->time;
	}

	__u64 now = bpf_ktime_get_ns();
	if (c->frames >= BUSY_FRAMES) {
		c->busy_until = c->counted_since + SECOND - LONGEST_TICK;
		c->counted_since = now;
		c->frames = 0;
	}
	int still_busy = now < c->busy_until && now - c->time < SECOND / BUSY_FRAMES;
	c->reuses = still_busy ? FRAMES_PER_READING - 1 : 0;
	c->time = now;
	c->tick = tick;
	return now;
}
