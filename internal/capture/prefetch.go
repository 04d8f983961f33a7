package capture

// A ring is walked from one frame's header to the next, so each cache miss
// would wait for the one before. The readers prefetch ahead of themselves.
const (
	prefetchLead  = 2048
	prefetchBurst = 512
)

// lookAhead prefetches a burst of b, short of end, whenever the reader enters a
// new one on its way from one offset to the next.
func lookAhead(b []byte, from, to, end int) {
	if at := to&^(prefetchBurst-1) + prefetchLead; from^to >= prefetchBurst && at+prefetchBurst <= end {
		prefetch(b[at : at+prefetchBurst])
	}
}
