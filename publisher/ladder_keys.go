package publisher

import (
	"sync"

	lru "github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// commonAfter is well under the 32 refused messages that stall an exchange's shared exit.
	commonAfter = 8

	maxCommonKeys, maxCountedKeys = maxExits / 2, 1024
)

// commonKeys picks the routing keys that get an exit of their own, so that a full queue behind
// one holds up no other key of the exchange. Keys that hold an id would leave a queue each behind.
type commonKeys struct {
	mu     sync.Mutex
	counts *lru.LRU[[2]string, int]
	common map[[2]string]bool
}

// count takes one more delayed message, and reports whether its key is a common one.
func (c *commonKeys) count(exchange, key string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	route := [2]string{exchange, key}
	if c.common[route] || len(c.common) == maxCommonKeys {
		return c.common[route]
	}
	if c.counts == nil {
		c.counts, _ = lru.NewLRU[[2]string, int](maxCountedKeys, nil) // the size is positive
		c.common = map[[2]string]bool{}
	}
	n, _ := c.counts.Get(route)
	if c.counts.Add(route, n+1); n >= commonAfter {
		c.common[route] = true
	}
	return c.common[route]
}
