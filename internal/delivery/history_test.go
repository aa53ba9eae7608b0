package delivery_test

import (
	"maps"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	owner   = millrace.HeaderWorkQueue
	count   = millrace.HeaderRetryCount
	first   = millrace.HeaderFirstFailure
	reason  = millrace.HeaderFailureReason
	pending = wire.HeaderPending
	routes  = wire.HeaderHandlers
)

type (
	md      = message.Metadata
	history = delivery.History
)

func TestHistoryBelongsToOneQueue(t *testing.T) {
	at := time.Date(2024, 2, 29, 12, 0, 0, 5e6, time.UTC)
	text := delivery.FormatTime(at.In(time.FixedZone("", 3600)))
	for name, c := range map[string]struct {
		md   md
		want history
	}{
		"none":              {nil, history{}},
		"its own":           {md{owner: "q", count: "2", first: text, routes: "r"}, history{Failed: 2, First: at, Handlers: "r"}},
		"another queue's":   {md{owner: "p", count: "2", first: text, routes: "r", pending: "park"}, history{}},
		"another library's": {md{count: "2", pending: "park"}, history{Failed: 2}},
		"garbage":           {md{owner: "q", count: "many", first: "today"}, history{}},
		"replayed":          {md{owner: "q", count: "2", reason: "permanent", routes: "r"}, history{Handlers: "r"}},
		"on a detour":       {md{owner: "q", count: "2", reason: "permanent", pending: "park"}, history{Failed: 2, Pending: "park"}},
	} {
		if got := delivery.HistoryOf(c.md, "q"); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestAdoptRemovesWhatWouldMislead(t *testing.T) {
	const user = millrace.HeaderOriginalUserID
	for name, c := range map[string]struct{ md, want md }{
		"its own":           {md{owner: "q", count: "2"}, md{owner: "q", count: "2"}},
		"another queue's":   {md{owner: "p", count: "2", routes: "r", user: "u", "a": "b"}, md{owner: "q", "a": "b"}},
		"another library's": {md{count: "2", reason: "r", pending: "park"}, md{owner: "q", count: "2"}},
		"replayed":          {md{owner: "q", count: "2", reason: "r", routes: "r", user: "u"}, md{owner: "q", routes: "r", user: "u"}},
	} {
		if delivery.Adopt(c.md, "q"); !maps.Equal(c.md, c.want) {
			t.Errorf("%s: got %v, want %v", name, c.md, c.want)
		}
	}
}

// FuzzHistoryOf checks that a copy has the history that its original had, and
// that a count written on it is read back. An empty argument is no header.
func FuzzHistoryOf(f *testing.F) {
	f.Add("q", "2", "2024-02-29T12:00:00.005Z", "", "", `{"a":""}`)
	f.Add("p", "1e400", "", "permanent", "park", "")
	f.Add("", "-1", "x", "permanent", "", "")
	f.Fuzz(func(t *testing.T, queue, failed, when, why, detour, handlers string) {
		headers := md{owner: queue, count: failed, first: when, reason: why, pending: detour, routes: handlers}
		maps.DeleteFunc(headers, func(_, value string) bool { return value == "" })
		before := delivery.HistoryOf(headers, "q")
		if before.Failed < 0 || before.Failed > wire.MaxCount {
			t.Fatalf("Failed = %d", before.Failed)
		}
		delivery.Adopt(headers, "q")
		after := delivery.HistoryOf(headers, "q")
		if after.Failed != before.Failed || after.Pending != before.Pending || after.Handlers != before.Handlers {
			t.Fatalf("the copy has %+v, the original %+v", after, before)
		}
		headers[count] = "3"
		if got := delivery.HistoryOf(headers, "q").Failed; got != 3 {
			t.Fatalf("a count of 3 is read as %d from %v", got, headers)
		}
	})
}
