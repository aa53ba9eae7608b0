package management

import "encoding/json"

// Overview is about the whole broker.
type Overview struct {
	Version       string `json:"rabbitmq_version"`
	StatsDisabled bool   `json:"disable_stats"`
}

// Table is arguments, or a policy's definition. Numbers are float64.
type Table map[string]any

// UnmarshalJSON also takes [], as which the broker sometimes writes an empty one.
func (t *Table) UnmarshalJSON(data []byte) error {
	if string(data) == "[]" {
		return nil
	}
	return json.Unmarshal(data, (*map[string]any)(t))
}

// Number returns a value that is one.
func (t Table) Number(key string) (int64, bool) {
	n, ok := t[key].(float64)
	return int64(min(n, 1<<62)), ok
}

// Queue is a queue as it is now.
type Queue struct {
	Name       string `json:"name"`
	Type       string `json:"type"`
	Durable    bool   `json:"durable"`
	AutoDelete bool   `json:"auto_delete"`
	Exclusive  bool   `json:"exclusive"`
	Arguments  Table  `json:"arguments"`
	Policy     string `json:"policy"`

	// OperatorPolicy is left out by RabbitMQ 3, which has it only in [QueueStats].
	OperatorPolicy string `json:"operator_policy"`

	// Members are the nodes with a replica of a quorum queue, and Online those where it runs.
	Members []string `json:"members"`
	Online  []string `json:"online"`
}

// QueueStats lag by some seconds. A queue that is younger than that has none.
type QueueStats struct {
	Name           string `json:"name"`
	OperatorPolicy string `json:"operator_policy"`

	// Messages is nil if there are no statistics.
	Messages *int64 `json:"messages"`
	Ready    int64  `json:"messages_ready"`
	Unacked  int64  `json:"messages_unacknowledged"`
	Bytes    int64  `json:"message_bytes"`

	// DeadLettering is nil for a queue that does not report it.
	DeadLettering *int64 `json:"messages_dlx"`
}

// Exchange is an exchange as it is now.
type Exchange struct {
	Name      string `json:"name"`
	Type      string `json:"type"`
	Arguments Table  `json:"arguments"`
	Policy    string `json:"policy"`
}

// Binding leads from an exchange to a "queue" or an "exchange".
type Binding struct {
	Source          string `json:"source"`
	Destination     string `json:"destination"`
	DestinationType string `json:"destination_type"`
	Key             string `json:"routing_key"`
	Arguments       Table  `json:"arguments"`
}

// Policy is a policy or an operator policy.
type Policy struct {
	Name       string `json:"name"`
	Pattern    string `json:"pattern"`
	ApplyTo    string `json:"apply-to"`
	Priority   int64  `json:"priority"`
	Definition Table  `json:"definition"`
}

// Node is a member of the cluster.
type Node struct {
	Name       string   `json:"name"`
	Running    bool     `json:"running"`
	Partitions []string `json:"partitions"`
}

// Alarm is a node's shortage of "memory" or "disk space".
type Alarm struct {
	Node     string `json:"node"`
	Resource string `json:"resource"`
}

// Connection is a client's, from the statistics.
type Connection struct {
	User     string `json:"user"`
	Vhost    string `json:"vhost"`
	Channels int64  `json:"channels"`
}

// Consumer is one, from the statistics.
type Consumer struct {
	Queue struct {
		Name string `json:"name"`
	} `json:"queue"`

	// Timeout is a float64 of milliseconds if there is one, and the broker is 3.12 or later.
	Timeout any `json:"consumer_timeout"`
}

// FeatureFlag is one whose State is "enabled", or something else.
type FeatureFlag struct {
	Name  string `json:"name"`
	State string `json:"state"`
}
