package deadletter

import (
	"context"
	"errors"
	"fmt"

	"github.com/millrace-go/millrace/internal/link"
)

// run gives use a pass on each shard, and puts the queue back in order whatever use does.
func (q *Queue) run(ctx context.Context, doing string, f Filter, use func(*pass) error) (Pass, error) {
	if err := q.vet(ctx, doing != "reading", f); err != nil {
		return Pass{}, err
	}
	return q.eachShard(ctx, f, func(shard *Queue, f Filter) (p Pass, visited bool, err error) {
		p, err = shard.runOn(ctx, doing, f, func(p *pass) error { visited = true; return use(p) })
		return p, visited, err
	})
}

// eachShard shares out f's Limit. A shard that fails before it is visited does not
// keep the others from their turn.
func (q *Queue) eachShard(ctx context.Context, f Filter, use func(shard *Queue, f Filter) (p Pass, visited bool, err error)) (total Pass, _ error) {
	if f.Limit < 0 {
		return Pass{}, fmt.Errorf("deadletter: Filter.Limit is %d: use a positive number, or 0 for all", f.Limit)
	}
	if len(q.config.Connection.Shards) == 0 {
		p, _, err := use(q, f)
		return p, err
	}
	var failures []error
	for _, shard := range q.shards() {
		p, visited, err := use(shard, f)
		if total.add(p); err != nil {
			failures = append(failures, fmt.Errorf("shard %q: %w", shard.shard, err))
		}
		if f.Limit > 0 {
			if f.Limit -= p.Matched; f.Limit == 0 {
				break
			}
		}
		if err != nil && visited || ctx.Err() != nil {
			break
		}
	}
	return total, errors.Join(failures...)
}

// shards returns a queue for each, or q itself.
func (q *Queue) shards() (shards []*Queue) {
	names, each := link.Split(q.config.Connection)
	for i := range each {
		one := *q
		one.shard, one.config.Connection = names[i], each[i]
		shards = append(shards, &one)
	}
	return shards
}
