//go:build !amd64

package flowcache

import "flowprobe/internal/flow"

func (c *Cache) advance(in *flow.Descriptors, step int) int { return c.advancePortably(in, step) }
