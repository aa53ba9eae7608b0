package management

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/millrace-go/millrace"
)

// CheckURLs checks a config's fields URL and ShardURLs. An error begins with the field's name.
func CheckURLs(conn millrace.Connection, url string, shardURLs map[string]string) error {
	if strings.TrimSpace(url) != "" {
		if len(conn.Shards) > 0 {
			return errors.New("URL is one broker's, and the Connection has shards: use ShardURLs")
		}
		if _, err := ParseURL(url, false); err != nil {
			return fmt.Errorf("URL: %w", err)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(shardURLs)) {
		if !slices.ContainsFunc(conn.Shards, func(s millrace.Shard) bool { return s.Name == name }) {
			return fmt.Errorf("ShardURLs has %q, which is not a shard of the Connection", name)
		}
		if _, err := ParseURL(shardURLs[name], false); err != nil {
			return fmt.Errorf("ShardURLs[%q]: %w", name, err)
		}
	}
	return nil
}
