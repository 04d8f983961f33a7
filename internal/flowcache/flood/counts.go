package flood

import "cmp"

// Cause is why new flows were aggregated.
type Cause uint8

// The causes.
const (
	Ring   Cause = iota // a capture ring was filling
	Queue               // a queue to the files was filling
	Limit               // too many flows began within a second
	Causes              // the number of causes
)

// String returns a phrase for the summary, where it follows a number of packets.
func (c Cause) String() string {
	return [Causes]string{"with the ring filling", "with the files' queue filling", "over --max-new-flows"}[c]
}

// Key returns the name that files, metrics and the log have for the cause.
func (c Cause) Key() string { return [Causes]string{"ring", "queue", "max_new_flows"}[c] }

// Counts accounts for what a Guard has aggregated.
type Counts struct {
	Packets [Causes]uint64
	// First and Last are the lowest and the highest time of an aggregated packet, or 0.
	First, Last int64
	// Began and Latest are the times of the first and the latest packet of the latest flood. Two floods are at
	// least Calm apart.
	Began, Latest int64
	// Cause is why the latest rule was made. Busiest is the network of the first rule in the latest set.
	Cause   Cause
	Busiest Network
}

// IsFlooded reports whether the latest aggregated packet is within Calm of now.
func (c *Counts) IsFlooded(now int64) bool {
	return c.Latest != 0 && max(now-c.Latest, c.Latest-now) < Calm
}

// addTime records the time of an aggregated packet, which may begin a new flood.
func (c *Counts) addTime(now int64) {
	if now == c.Latest {
		return
	}
	if !c.IsFlooded(now) || now < c.Began {
		c.Began = now
		c.First = min(cmp.Or(c.First, now), now)
	}
	c.Latest = now
	c.Last = max(c.Last, now)
}

// Total returns the packets that were aggregated for any cause.
func (c *Counts) Total() (n uint64) {
	for _, packets := range c.Packets {
		n += packets
	}
	return n
}

// Add adds the counts of another Guard. Their latest floods are merged if they are less than Calm apart.
func (c *Counts) Add(other *Counts) {
	for cause, packets := range other.Packets {
		c.Packets[cause] += packets
	}
	if c.First == 0 || other.First != 0 && other.First < c.First {
		c.First = other.First
	}
	earlier, later := *c, *other
	if earlier.Latest > later.Latest {
		earlier, later = later, earlier
	}
	c.Last = max(c.Last, other.Last)
	c.Began, c.Latest = later.Began, later.Latest
	c.Cause, c.Busiest = later.Cause, later.Busiest
	if earlier.Latest != 0 && later.Began-earlier.Latest < Calm {
		c.Began = min(earlier.Began, later.Began)
	}
}

// Shifted returns the counts with skew added to their times.
func (c Counts) Shifted(skew int64) Counts {
	if c.First != 0 {
		c.First += skew
		c.Began += skew
		c.Latest += skew
		c.Last += skew
	}
	return c
}
