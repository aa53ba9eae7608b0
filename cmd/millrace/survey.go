package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// briefAPITimeout is for an API that nobody asked for, whose port a firewall may swallow.
const briefAPITimeout = 2 * time.Second

// view is a survey of the queues that a command's arguments name, or of all.
type view struct {
	*survey.Survey
	*survey.Surveyor
	conn       millrace.Connection
	api        *deadletter.Management
	apiTimeout time.Duration

	isFinding bool // no queue was named
	isAsked   bool // for the API: by naming no queue, or by the flag
}

// reachWithAPI returns the broker's settings, and those of its management API, or nil.
func (a *app) reachWithAPI(ctx context.Context) (millrace.Connection, *deadletter.Management, error) {
	conn, err := a.reach(ctx)
	if err != nil {
		return conn, nil, err
	}
	api, err := a.management(conn)
	if err == nil && api != nil {
		if err = management.CheckURLs(conn, api.URL, api.ShardURLs); err != nil {
			err = usagef("check --management-url or %s: %w", managementVariable, err)
		}
	}
	return conn, api, err
}

func (a *app) survey(ctx context.Context, flags *sideQueues, names []string, request survey.Request) (_ *view, err error) {
	if len(names) == 0 && (len(flags.delays) > 0 || flags.byReject || flags.inPlace || flags.ordered) {
		return nil, usagef("the flags describe a queue: name it")
	}
	for _, name := range names {
		layout := flags.layout(name)
		if err := layout.Validate(); err != nil {
			return nil, usagef("%w", err)
		}
		request.Queues = append(request.Queues, layout)
	}
	if len(names) == 0 && flags.dlq != "" {
		request.Queues = []topology.Queue{flags.layout("")}
	}
	v := &view{isFinding: len(request.Queues) == 0, apiTimeout: briefAPITimeout}
	if v.isAsked = v.isFinding || len(a.managementURLs) > 0; v.isAsked {
		v.apiTimeout = adminTimeout
	}
	if v.conn, v.api, err = a.reachWithAPI(ctx); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, adminTimeout+v.apiTimeout)
	defer cancel()
	request.All, request.APITimeout, request.Patience = v.isFinding, v.apiTimeout, a.connectTimeout
	v.Surveyor = survey.New(v.conn, v.api)
	v.Survey, err = v.Take(ctx, request)
	return v, err
}

// needsQueues fails if none was named and none can be found.
func (v *view) needsQueues() error {
	if !v.isFinding || v.IsListed {
		return nil
	}
	return noAPI(v.api, v.Trouble, "name the work queues")
}

// noAPI says what to do about a management API that is needed and cannot be read.
func noAPI(api *deadletter.Management, trouble error, otherwise string) error {
	if api == nil {
		return usagef("only the management API can list queues, and the broker is not on its usual port: give the API's address with --management-url or %s, or %s", managementVariable, otherwise)
	}
	return fmt.Errorf("%w\nOnly that can list queues. Give its address with --management-url or %s, or %s", trouble, managementVariable, otherwise)
}

// remarkOnRetries says why it is not known what waits for a retry in these work queues.
func (a *app) remarkOnRetries(v *view, unknown []string) {
	if v.Trouble != nil && v.isAsked {
		a.notef("Warning: %s", strings.ReplaceAll(v.Trouble.Error(), "\n", "; "))
	}
	switch names := strings.Join(unknown, ", "); {
	case len(unknown) == 0 || v.isFinding:
	case v.Trouble == nil:
		a.notef("What is retrying in %s is unknown: no retry queue answers for it. Retries in place wait in the consumer.", names)
	default:
		a.notef("What is retrying in %s is unknown, as there may be retry queues for other delays: give the service's own with --delays, or --management-url to have them found. "+
			"With --ordered or --retry-in-place there are none.", names)
	}
}
