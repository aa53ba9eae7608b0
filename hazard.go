package millrace

// Hazard is something about the broker or a store that can lose messages or hold them up,
// and that Millrace cannot put right. It is an error, so that an event can carry it.
type Hazard struct { //nolint:errname // it is mostly a finding in a report, and only at times an error
	Kind     HazardKind `json:"kind"`
	Severity Severity   `json:"severity"`

	// Queue is empty for a hazard of the whole broker, and Shard without shards.
	Queue string `json:"queue,omitempty"`
	Shard string `json:"shard,omitempty"`

	// Text says what was found, and what can be lost. Fix is the command or the
	// setting that cures it.
	Text string `json:"text"`
	Fix  string `json:"fix"`
}

func (h Hazard) Error() string { return h.Text + "; the fix: " + h.Fix }

// HazardKind says what a [Hazard] is about.
type HazardKind string

// The kinds of hazard.
const (
	HazardPolicy        HazardKind = "policy"         // a policy undoes what a queue was declared with
	HazardDeliveryLimit HazardKind = "delivery_limit" // the broker gives a message up after few redeliveries
	HazardQueueType     HazardKind = "queue_type"
	HazardBinding       HazardKind = "binding" // a binding or its exchange is missing
	HazardStalled       HazardKind = "stalled" // retries or delayed messages are due, and the broker does not move them on
	HazardLimit         HazardKind = "limit"   // on a message's size, or on channels, connections or queues

	HazardStore HazardKind = "store" // the inbox's database or a dedup store fails
	HazardRate  HazardKind = "rate"  // a shared rate limit gives no permits, or its replicas disagree

	HazardMissing         HazardKind = "missing"  // a queue
	HazardReplicas        HazardKind = "replicas" // too few, or some are down
	HazardConsumerTimeout HazardKind = "consumer_timeout"
	HazardAlarm           HazardKind = "alarm" // a node is short of memory or disk, or cut off from the others
	HazardVersion         HazardKind = "version"
	HazardUnchecked       HazardKind = "unchecked" // a router's doctor cannot read the management API
)

// Severity is how bad a [Hazard] is.
type Severity string

// The severities.
const (
	SeverityWarning  Severity = "warning"  // messages can be late, or lost after a further fault
	SeverityCritical Severity = "critical" // messages are lost or stuck in ordinary operation
)
