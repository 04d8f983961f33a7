package flood

// Cause is why new flows were aggregated.
type Cause uint8

// The causes.
const (
	Ring  Cause = iota // a capture ring was filling
	Queue              // a queue to the files was filling
	Limit              // too many flows began within a second
	Causes
)

// String returns words that follow a number of packets.
func (c Cause) String() string {
	return [Causes]string{"with the ring filling", "with the files' queue filling", "over --max-new-flows"}[c]
}

// Key returns the name that files, metrics and the log have for the cause.
func (c Cause) Key() string { return [Causes]string{"ring", "queue", "max_new_flows"}[c] }

// Counts accounts for what a Guard has aggregated.
type Counts struct {
	Packets [Causes]uint64
	// First and Last are the times of the first and the latest aggregated packet, or 0.
	First, Last int64
	// Began is when the latest flood began. Floods are at least Calm apart.
	Began int64
	// Cause and Busiest are those of the latest rules.
	Cause   Cause
	Busiest Network
}

// Total returns the packets that were aggregated for any cause.
func (c *Counts) Total() (n uint64) {
	for _, packets := range c.Packets {
		n += packets
	}
	return n
}

// Add adds the counts of another Guard.
func (c *Counts) Add(other *Counts) {
	for cause, packets := range other.Packets {
		c.Packets[cause] += packets
	}
	if c.First == 0 || other.First != 0 && other.First < c.First {
		c.First = other.First
	}
	earlier, later := *c, *other
	if earlier.Last > later.Last {
		earlier, later = later, earlier
	}
	c.Began, c.Last = later.Began, later.Last
	c.Cause, c.Busiest = later.Cause, later.Busiest
	if earlier.Last != 0 && later.Began-earlier.Last < Calm {
		c.Began = min(earlier.Began, later.Began)
	}
}

// Shifted returns the counts with skew added to their times.
func (c Counts) Shifted(skew int64) Counts {
	if c.First != 0 {
		c.First += skew
		c.Began += skew
		c.Last += skew
	}
	return c
}
