package survey

import "slices"

// IsPrivate reports whether a convention names dlq as the dead-letter queue of work alone.
func IsPrivate(work, dlq string) bool {
	return slices.ContainsFunc(affixes, func(a affix) bool { return a.add(work) == dlq })
}
