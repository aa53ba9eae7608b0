package topology

import (
	"fmt"

	"github.com/millrace-go/millrace/internal/probe"
	"github.com/millrace-go/millrace/internal/wire"
)

// streamConflict refuses a queue that is a stream.
func streamConflict(queue string) *ConflictError {
	return &ConflictError{Queue: queue, Argument: argQueueType, Wanted: `"quorum" or "classic"`, Existing: `"stream"`, Fix: wire.StreamFix}
}

// refuseStreams looks at the queues whose type no declaration is going to check.
func refuseStreams(open probe.Opener, plan Plan, mode DeclareMode) error {
	for _, queue := range plan.Queues {
		plain := !queue.Existing && mode != VerifyOnly && queue.Arguments[argQueueType] == nil
		if !plain && !queue.Existing && mode != VerifyOnly {
			continue
		}
		found, err := probe.TypeOf(open, queue.Name)
		wouldBe := false
		if err == nil && plain && found == "" {
			wouldBe, err = probe.WouldBeStream(open, queue.Name)
		}
		switch {
		case err != nil:
			return unexplained(fmt.Sprintf("checking the type of queue %q", queue.Name), err)
		case found == probe.Stream:
			return streamConflict(queue.Name)
		case wouldBe:
			return fmt.Errorf("%w: queue %q has Type Plain, and the virtual host's default type would make it a stream, "+
				"whose consumers skip what is sent while they are away: set Type to Quorum or Classic, "+
				"or change the default with rabbitmqctl update_vhost_metadata VHOST --default-queue-type quorum", ErrConflict, queue.Name)
		}
	}
	return nil
}
