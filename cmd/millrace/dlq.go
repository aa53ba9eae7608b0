package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func (a *app) dlqCommand() *cobra.Command {
	cmd := group("dlq", "Look at, replay, edit, delete, export and import dead letters",
		a.listCommand(), a.showCommand(), a.statsCommand(), a.replayCommand(), a.editCommand(), a.deleteCommand(), a.exportCommand(), a.importCommand())
	cmd.Example = `  millrace dlq stats orders
  millrace dlq show orders --cause CAUSE
  millrace dlq replay orders --cause CAUSE --rate 50 --max-returns 20`
	return cmd
}

// source holds the flags that say which dead-letter queue is meant.
type source struct {
	dlq          string
	allowForeign bool
}

func (s *source) registerName(cmd *cobra.Command) {
	cmd.Flags().Var(textValue(&s.dlq), "dlq", "the dead-letter queue's `NAME` (default QUEUE.dlq, or another framework's name for it)")
}

func (s *source) registerForeign(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&s.allowForeign, "allow-foreign", false,
		"read a queue that may have a delivery limit with an account that cannot copy its messages; looking may then delete them")
}

func (s *source) config(conn millrace.Connection, queue string) deadletter.Config {
	return deadletter.Config{
		Connection: conn, AllowForeign: s.allowForeign, Logger: slog.New(slog.DiscardHandler),
		Queue: topology.Queue{Name: queue, DeadLetter: topology.DeadLetter{Queue: s.dlq}},
	}
}

// locate finds the dead-letter queue that was meant, and names it if nobody did. The
// typed name is a work queue's or a dead-letter queue's, or "" beside --dlq.
func (a *app) locate(ctx context.Context, s source, conn millrace.Connection, typed string) (_ deadletter.Config, err error) {
	config := s.config(conn, typed)
	config.Logger = slog.New(&warnings{console: a.console})
	if config.Management, err = a.management(conn); err != nil {
		return config, err
	}
	alone := s.dlq != "" && (typed == "" || typed == s.dlq)
	if alone {
		typed, config.Queue.Name = s.dlq, ""
	} else if s.dlq != "" || config.Queue.Validate() != nil {
		return config, nil // deadletter.New explains a name that cannot be
	}
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	work, dlq, err := survey.DeadLetterQueueOf(ctx, conn, typed)
	switch {
	case err != nil && len(conn.Shards) > 0, alone && dlq != typed:
		return config, nil // the work itself reports a shard that is down, and reads the others
	case err != nil:
		return config, err
	case dlq == work+".dlq":
		config.Queue = topology.Queue{Name: work}
	default:
		config.Queue = topology.Queue{Name: work, DeadLetter: topology.DeadLetter{Queue: dlq}}
	}
	switch {
	case work == "" || dlq == typed+".dlq":
	case survey.IsPrivate(work, dlq):
		a.notef("Using %s, the dead-letter queue of %s.", dlq, work)
	default:
		a.notef("Using %s, in which any service may park dead letters, as none is named for %s.", dlq, work)
	}
	if work == typed {
		for _, c := range a.candidates(ctx, conn, work)[work] {
			if c.Name != dlq {
				a.notef("%s.", describeCandidate(work, c))
			}
		}
	}
	return config, nil
}

// advise adds the way out, in the command's terms, to an error of the library.
func (s *source) advise(err error, queue string) error {
	switch {
	case errors.Is(err, deadletter.ErrForeign):
		return fmt.Errorf("%w\nOr accept that risk with --allow-foreign, and export the queue first", err)
	case s.dlq != "" && errors.Is(err, topology.ErrMissing):
		return fmt.Errorf("%w\nThat name came from --dlq", err)
	case errors.Is(err, topology.ErrMissing) && strings.HasSuffix(queue, ".dlq"):
		return fmt.Errorf("%w\nThere is no %q either", err, queue)
	case errors.Is(err, topology.ErrMissing):
		return fmt.Errorf("%w\nIf its dead-letter queue has another name, give that with --dlq; 'millrace status' lists them", err)
	}
	return err
}
