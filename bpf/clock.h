// Timestamps of frames. Reading the clock costs more than everything else that is done
// for a frame, so a busy CPU gives several frames the same reading.

#pragma once

#include "common.h"

#define BUSY_FRAMES 10000 // a CPU is busy from this many frames a second
#define FRAMES_PER_READING 16
#define LONGEST_TICK (SECOND / 100)

// Set to read the clock for every frame.
const volatile __u8 exact_times;

// One CPU's latest reading of the clock, and its estimate of the frame rate.
struct clock {
	__u64 time, tick; // the latest reading, and the jiffies at that moment
	__u32 reuses;     // how many more frames may get that reading
	__u32 frames;     // seen since counted_since
	__u64 counted_since;
	__u64 busy_until; // up to this time, the past second is known to have had BUSY_FRAMES
};

// Returns a frame's time by CLOCK_MONOTONIC. A reused reading is early by less than a kernel tick.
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
