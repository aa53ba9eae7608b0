package doctor

import (
	"fmt"
	"slices"

	"github.com/millrace-go/millrace"
)

// Report is what a check found.
type Report struct {
	// Hazards has the critical ones first. The Queue of each is a work queue's or a ladder's
	// name, whichever of its side queues the text is about.
	Hazards []millrace.Hazard `json:"hazards"`

	// Brokers has one for each shard, or just one.
	Brokers []Broker `json:"brokers"`
}

// Broker says how far one broker could be examined.
type Broker struct {
	Shard   string `json:"shard,omitempty"`
	Vhost   string `json:"vhost"`
	Version string `json:"version,omitempty"`

	// Queues are those that were examined.
	Queues []string `json:"queues"`

	// Trouble is why the management API could not be read. If it is set, little was checked.
	Trouble string `json:"trouble,omitempty"`

	// Unchecked says what could not be checked, and why.
	Unchecked []string `json:"unchecked"`

	// Notes are worth knowing, and need no action.
	Notes []string `json:"notes"`
}

func (b *Broker) skip(format string, args ...any) {
	addOnce(&b.Unchecked, fmt.Sprintf(format, args...))
}
func (b *Broker) note(format string, args ...any) { addOnce(&b.Notes, fmt.Sprintf(format, args...)) }

func addOnce[T comparable](to *[]T, item T) {
	if !slices.Contains(*to, item) {
		*to = append(*to, item)
	}
}

const (
	warning  = millrace.SeverityWarning
	critical = millrace.SeverityCritical
)

// bySeverity puts the critical first.
func bySeverity(a, b millrace.Hazard) int {
	rank := map[millrace.Severity]int{critical: 0, warning: 1}
	return rank[a.Severity] - rank[b.Severity]
}

func criticalIf(grave bool) millrace.Severity {
	if grave {
		return critical
	}
	return warning
}
