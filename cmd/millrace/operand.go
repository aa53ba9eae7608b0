package main

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/millrace-go/millrace/internal/match"
	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// Beside --dlq, QUEUE may be left out, so the first argument may be what follows it.

// lacksQueue reports whether the broker says that it has no such queue.
func (a *app) lacksQueue(ctx context.Context, name string) (bool, error) {
	conn, err := a.reach(ctx)
	if err != nil || len(name) > wire.MaxShortString {
		return true, err
	}
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	has, err := survey.HasQueue(ctx, conn, name)
	return !has && err == nil, nil // the work itself reports a broker that is down
}

// importOperands returns the work queue, which may be "", and the file.
func (a *app) importOperands(ctx context.Context, s source, args []string) (queue, path string, _ error) {
	switch {
	case len(args) == 2:
		return args[0], args[1], nil
	case len(args) == 0 || args[0] == "-" && s.dlq != "":
		return "", "-", nil
	}
	info, err := os.Stat(args[0])
	if isFile := err == nil && !info.IsDir(); !isFile && !slices.Contains([]string{".jsonl", ".json", ".ndjson"}, filepath.Ext(args[0])) {
		return args[0], "-", nil
	}
	switch lacks, err := a.lacksQueue(ctx, args[0]); {
	case err != nil || !lacks:
		return args[0], "-", err
	case s.dlq != "":
		return "", args[0], nil
	}
	if lacks, err := a.lacksQueue(ctx, args[0]+".dlq"); err != nil || !lacks {
		return args[0], "-", err
	}
	return "", "", usagef("name the queue before the file, or give --dlq: millrace dlq import QUEUE %s", args[0])
}

// operands returns args with a QUEUE first, which is "" if it was left out.
func (r *reader) operands(ctx context.Context, command string, args []string) ([]string, error) {
	withoutQueue := append([]string{""}, args...)
	switch {
	case len(args) == 0, command == "edit" && len(args) == 1:
		return withoutQueue, nil
	case r.dlq == "" || args[0] == r.dlq || command == "edit":
		return args, nil
	}
	lacks, err := r.lacksQueue(ctx, args[0])
	isRef := len(match.RefStart(args[0])) == match.RefLength
	switch {
	case err != nil || !lacks:
		return args, err
	case command == "show" && isRef:
		return withoutQueue, nil
	case command == "show":
		if failedThere, err := r.hasLettersOf(ctx, args[0]); err != nil || failedThere {
			return args, err
		}
		return withoutQueue, nil
	case isRef: // as a work queue, it would get every letter of unknown origin
		return nil, usagef("%s is no queue: to choose that dead letter, give --id %s", args[0], strings.ToLower(args[0]))
	}
	r.notef("Warning: there is no queue %s. If that is a message's id, give it with --id.", args[0])
	return args, nil
}

// hasLettersOf tells a work queue that has been deleted from a message's id.
func (r *reader) hasLettersOf(ctx context.Context, work string) (bool, error) {
	conn, err := r.reach(ctx)
	if err != nil {
		return false, err
	}
	config := r.config(conn, "")
	if config.Management, err = r.management(conn); err != nil {
		return false, err
	}
	q, err := deadletter.New(config)
	if err != nil {
		return false, usagef("%w", err)
	}
	snapshot, err := q.Snapshot(ctx, 0)
	if err != nil {
		return false, err
	}
	pass, err := snapshot.Each(ctx, deadletter.Filter{Queues: []string{work}, Limit: 1}, func(deadletter.Letter) error { return nil })
	return pass.Matched > 0, err
}
