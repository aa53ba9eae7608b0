package millrace

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// DrainError says that a shutdown was forced, or ran out of time, while
// handlers were running. Their messages went back to the broker and spent no
// attempt, except under at-most-once.
type DrainError struct {
	// Unfinished counts those messages by queue.
	Unfinished map[string]int
}

func (e *DrainError) Error() string {
	var parts []string
	for _, queue := range slices.Sorted(maps.Keys(e.Unfinished)) {
		parts = append(parts, fmt.Sprintf("%d on queue %q", e.Unfinished[queue], queue))
	}
	return "millrace: shutdown interrupted unfinished messages: " + strings.Join(parts, ", ")
}
