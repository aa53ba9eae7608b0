package consume

import (
	"context"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/standin"
)

// Group is the feeds of one router or subscriber.
type Group interface {
	// Open declares the queue's topology, waiting for a broker that is down until
	// ctx ends. The feed takes no message before [Feed.Begin]. Messages get ctx's
	// values. The config must have been checked.
	Open(ctx context.Context, config Config) (Feed, error)

	// SetPaused stops or restarts the intake of all feeds, later ones included.
	SetPaused(paused bool)

	// Stop ends the intake for good. Running handlers finish and are acked.
	Stop()

	// Shutdown stops the intake, waits for running handlers until ctx ends, and
	// closes the connection. The error is a [*millrace.DrainError].
	Shutdown(ctx context.Context) error

	// Status describes every feed but those of dead letters.
	Status() []millrace.ConsumerStatus
}

// Feed is one queue's messages.
type Feed interface {
	// Begin starts the intake, and returns once the broker has the consumers or ctx
	// has ended. It is called once.
	Begin(ctx context.Context) error

	// Messages is closed when the feed is done.
	Messages() <-chan *message.Message

	// Stop ends the intake. The feed is done once its handlers are.
	Stop()

	// Abort also cancels the handlers' contexts, and waits for them no longer.
	Abort()

	// Done is closed after Messages.
	Done() <-chan struct{}
}

// Server is a [Feed] whose workers can call the application themselves, which is
// faster. The test kit's is none.
type Server interface {
	// Serve takes the place of reading Messages. The messages' contexts have ctx's
	// values, and end when the feed is aborted. It returns when the feed is done and
	// every call has returned.
	Serve(ctx context.Context, handle func(*message.Message) (acked bool))

	// Status describes the feed.
	Status() millrace.ConsumerStatus
}

// NewGroup needs a valid connection, or the test kit's.
func NewGroup(connection millrace.Connection, r report.Reporter) Group {
	if kit, found := standin.Of[interface{ NewGroup() Group }](connection); found {
		return kit.NewGroup()
	}
	return &group{connection: connection, report: r}
}

// DrainWhen stops f when ctx ends, and aborts it after the timeout. It returns
// when f is done.
func DrainWhen(ctx context.Context, f Feed, timeout time.Duration) {
	select {
	case <-f.Done():
		return
	case <-ctx.Done():
	}
	f.Stop()
	defer time.AfterFunc(timeout, f.Abort).Stop()
	<-f.Done()
}
