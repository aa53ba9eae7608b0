package management

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"github.com/millrace-go/millrace/internal/errtype"
)

const (
	pageSize = 500 // the broker's largest
	maxPages = 400

	// maxFilter keeps a request's first line within what servers and proxies take.
	maxFilter = 3000
)

// Queues returns at least those whose names have one of the prefixes, or with none, all.
// total is how many the vhost has.
func (c *Client) Queues(ctx context.Context, prefixes ...string) (queues []Queue, total int, err error) {
	query := filter(prefixes)
	query.Set("disable_stats", "true") // so the policies are the present ones
	return paged[Queue](ctx, c, "queues/"+c.vhost, query)
}

// QueueStats chooses queues as [Client.Queues] does.
func (c *Client) QueueStats(ctx context.Context, prefixes ...string) ([]QueueStats, error) {
	query := filter(prefixes)
	query.Set("enable_queue_totals", "true") // depths, where statistics are off
	stats, _, err := paged[QueueStats](ctx, c, "queues/"+c.vhost, query)
	return stats, err
}

// Exchanges returns the vhost's.
func (c *Client) Exchanges(ctx context.Context) ([]Exchange, error) {
	exchanges, _, err := paged[Exchange](ctx, c, "exchanges/"+c.vhost, url.Values{"disable_stats": {"true"}})
	return exchanges, err
}

// Bindings returns the vhost's. The API has no pages of them.
func (c *Client) Bindings(ctx context.Context) ([]Binding, error) {
	return list[Binding](ctx, c, "bindings/"+c.vhost)
}

// Policies returns the vhost's.
func (c *Client) Policies(ctx context.Context) ([]Policy, error) {
	return list[Policy](ctx, c, "policies/"+c.vhost)
}

// OperatorPolicies returns the vhost's.
func (c *Client) OperatorPolicies(ctx context.Context) ([]Policy, error) {
	return list[Policy](ctx, c, "operator-policies/"+c.vhost)
}

// Consumers returns the vhost's.
func (c *Client) Consumers(ctx context.Context) ([]Consumer, error) {
	return list[Consumer](ctx, c, "consumers/"+c.vhost)
}

// Nodes needs the tag monitoring.
func (c *Client) Nodes(ctx context.Context) ([]Node, error) { return list[Node](ctx, c, "nodes") }

// FeatureFlags needs the tag administrator on RabbitMQ 3.10.
func (c *Client) FeatureFlags(ctx context.Context) ([]FeatureFlag, error) {
	return list[FeatureFlag](ctx, c, "feature-flags")
}

// Connections returns those of every vhost. Without the tag monitoring they are only the account's own.
func (c *Client) Connections(ctx context.Context) ([]Connection, error) {
	connections, _, err := paged[Connection](ctx, c, "connections", url.Values{})
	return connections, err
}

// VhostLimits returns the vhost's, such as "max-queues".
func (c *Client) VhostLimits(ctx context.Context) (Table, error) {
	return c.limits(ctx, "vhost-limits/"+c.vhost)
}

// UserLimits needs the tag administrator, unless they are the account's own.
func (c *Client) UserLimits(ctx context.Context, user string) (Table, error) {
	return c.limits(ctx, "user-limits/"+url.PathEscape(user))
}

func (c *Client) limits(ctx context.Context, path string) (Table, error) {
	var found []struct{ Value Table }
	if err := c.get(ctx, path, nil, &found); err != nil || len(found) == 0 {
		return nil, err
	}
	return found[0].Value, nil
}

// Alarms returns those of every node.
func (c *Client) Alarms(ctx context.Context) ([]Alarm, error) {
	var answer struct{ Alarms []Alarm }
	err := c.get(ctx, "health/checks/alarms", nil, &answer)
	if e, ok := errtype.As[*StatusError](err); ok && e.Code == http.StatusServiceUnavailable && json.Unmarshal(e.body, &answer) == nil && len(answer.Alarms) > 0 {
		err = nil
	}
	return answer.Alarms, err
}

func filter(prefixes []string) url.Values {
	quoted := make([]string, len(prefixes))
	for i, prefix := range prefixes {
		quoted[i] = regexp.QuoteMeta(prefix)
	}
	query := url.Values{"name": {"^(" + strings.Join(quoted, "|") + ")"}, "use_regex": {"true"}}
	if len(prefixes) == 0 || len(query.Encode()) > maxFilter {
		return url.Values{}
	}
	return query
}

// columns asks for no more than T has.
func columns[T any]() string {
	var names []string
	for _, field := range reflect.VisibleFields(reflect.TypeFor[T]()) {
		names = append(names, field.Tag.Get("json"))
	}
	return strings.Join(names, ",")
}

func list[T any](ctx context.Context, c *Client, path string) (items []T, err error) {
	err = c.get(ctx, path, url.Values{"columns": {columns[T]()}}, &items)
	return items, err
}

// paged is no snapshot: an item can be missed or repeated if others come or go meanwhile.
func paged[T any](ctx context.Context, c *Client, path string, query url.Values) (items []T, total int, _ error) {
	query.Set("columns", columns[T]())
	query.Set("page_size", strconv.Itoa(pageSize))
	for number := 1; number <= maxPages; number++ {
		var page struct {
			Items []T `json:"items"`
			Pages int `json:"page_count"`
			Total int `json:"total_count"`
		}
		query.Set("page", strconv.Itoa(number))
		err := c.get(ctx, path, query, &page)
		switch {
		case number > 1 && HasStatus(err, http.StatusBadRequest): // the list has become shorter
			return items, total, nil
		case err != nil:
			return nil, 0, err
		}
		if items, total = append(items, page.Items...), page.Total; number >= page.Pages {
			return items, total, nil
		}
	}
	return nil, 0, fmt.Errorf("there are over %d", maxPages*pageSize)
}
