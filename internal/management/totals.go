package management

import (
	"context"
	"net/url"
)

// QueueTotals returns the depths of all queues without the statistics database, so they are
// there if statistics are off. A classic queue's are the present ones, and a quorum queue's
// are up to 5 s old. The broker asks every queue, whatever a filter says, so this has no pages.
func (c *Client) QueueTotals(ctx context.Context) (totals []QueueStats, err error) {
	query := url.Values{"disable_stats": {"true"}, "enable_queue_totals": {"true"}, "columns": {columns[QueueStats]()}}
	err = c.get(ctx, "queues/"+c.vhost, query, &totals)
	return totals, err
}

// QueueNames returns those that match a regular expression.
func (c *Client) QueueNames(ctx context.Context, pattern string) ([]string, error) {
	type named struct {
		Name string `json:"name"`
	}
	queues, _, err := paged[named](ctx, c, "queues/"+c.vhost, url.Values{"name": {pattern}, "use_regex": {"true"}, "disable_stats": {"true"}})
	names := make([]string, len(queues))
	for i, q := range queues {
		names[i] = q.Name
	}
	return names, err
}
