package choose

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/millrace-go/millrace/internal/match"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	countedValues = 1000
	listedValues  = 8
	valueWidth    = 100
)

// census counts the values that letters have, to show beside one that none has.
type census struct {
	counts map[string]int
	total  int
}

func (c *census) add(value string) {
	if c.counts == nil {
		c.counts = map[string]int{}
	}
	if value == "" {
		return
	}
	c.total++
	if value = wire.Clip(value, valueWidth); c.counts[value] > 0 || len(c.counts) < countedValues {
		c.counts[value]++
	}
}

// values returns the most frequent first.
func (c *census) values() []string {
	return slices.SortedFunc(maps.Keys(c.counts), func(a, b string) int { return cmp.Or(c.counts[b]-c.counts[a], cmp.Compare(a, b)) })
}

func (c *census) list() string {
	values := c.values()
	var parts []string
	for _, value := range values[:min(len(values), listedValues)] {
		parts = append(parts, fmt.Sprintf("%s (%d)", value, c.counts[value]))
	}
	if len(values) > listedValues {
		parts = append(parts, "and more")
	}
	return strings.Join(parts, ", ")
}

// offer continues a hint with what there is in place of typed.
func (c *census) offer(typed string) string {
	if c.total == 0 {
		return ""
	}
	if nearest := match.Nearest(typed, c.values()); nearest != "" {
		return fmt.Sprintf(" Did you mean %q? The queue has: %s.", nearest, c.list())
	}
	return " The queue has: " + c.list() + "."
}

func letters(n int) string {
	if n == 1 {
		return "1 dead letter"
	}
	return fmt.Sprintf("%d dead letters", n)
}
