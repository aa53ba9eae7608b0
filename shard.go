package millrace

import (
	"errors"
	"fmt"
	"slices"
)

// Shard is one of several independent brokers.
type Shard struct {
	// Name shows in events, health reports and dead letters. Required.
	Name string

	// URLs are as for [Connection]: the nodes of this one broker.
	URLs []string
}

func (c Connection) validateShards() error {
	if len(c.URLs) > 0 {
		return errors.New("millrace: Connection has both URLs and Shards: list every broker in Shards")
	}
	for i, shard := range c.Shards {
		if shard.Name == "" || slices.ContainsFunc(c.Shards[:i], func(earlier Shard) bool { return earlier.Name == shard.Name }) {
			return fmt.Errorf("millrace: Connection.Shards[%d].Name is %q: give each shard its own", i, shard.Name)
		}
		one := c
		one.URLs, one.Shards = shard.URLs, nil
		if err := one.Validate(); err != nil {
			return fmt.Errorf("shard %q: %w", shard.Name, err)
		}
	}
	return nil
}
