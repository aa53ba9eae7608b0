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

// Split returns a connection for each shard, by name, in order. Without shards
// it is c itself, with an empty name.
func (c Connection) Split() (names []string, each []Connection) {
	if len(c.Shards) == 0 {
		return []string{""}, []Connection{c}
	}
	for _, shard := range c.Shards {
		one := c
		one.URLs, one.Shards = shard.URLs, nil
		names, each = append(names, shard.Name), append(each, one)
	}
	return names, each
}

func (c Connection) validateShards() error {
	if len(c.URLs) > 0 {
		return errors.New("millrace: Connection has both URLs and Shards: list every broker in Shards")
	}
	names, each := c.Split()
	for i, name := range names {
		if name == "" || slices.Contains(names[:i], name) {
			return fmt.Errorf("millrace: Connection.Shards[%d].Name is %q: give each shard its own", i, name)
		}
		if err := each[i].Validate(); err != nil {
			return fmt.Errorf("shard %q: %w", name, err)
		}
	}
	return nil
}
