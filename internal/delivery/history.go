package delivery

import (
	"cmp"
	"maps"
	"strconv"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// History is what has happened to a message on one work queue.
type History struct {
	Failed      int // attempts
	First, Last time.Time
	Handlers    string // see wire.HeaderHandlers
	Pending     string // see wire.HeaderPending
}

// HistoryOf reads the history that md holds for queue. Another queue's counts
// for nothing, and a dead letter that was moved back starts its attempts afresh.
func HistoryOf(md message.Metadata, queue string) History {
	owner, owned := md[millrace.HeaderWorkQueue]
	if owned && owner != queue {
		return History{}
	}
	h := History{Handlers: md[wire.HeaderHandlers]}
	if owned {
		h.Pending = md[wire.HeaderPending]
		if h.Pending == "" && md[millrace.HeaderFailureReason] != "" {
			return h
		}
	}
	if h.Failed = wire.Count(md[millrace.HeaderRetryCount]); h.Failed > 0 || owned {
		h.First, h.Last = wire.ParseTime(md[millrace.HeaderFirstFailure]), wire.ParseTime(md[millrace.HeaderLastFailure])
	}
	return h
}

// Failing returns h after a failure at now, with which so many attempts are spent.
func (h History) Failing(failed int, now time.Time) History {
	return History{Failed: failed, First: cmp.Or(h.First, now), Last: now, Handlers: h.Handlers}
}

// Stamp writes a history that has a failure.
func (h History) Stamp(md message.Metadata) {
	md[millrace.HeaderRetryCount] = strconv.Itoa(h.Failed)
	md[millrace.HeaderFirstFailure], md[millrace.HeaderLastFailure] = FormatTime(h.First), FormatTime(h.Last)
	if h.Handlers != "" {
		md[wire.HeaderHandlers] = h.Handlers
	}
}

// Resume makes a message that was retried in place look like one from a retry queue.
// Without a failure it does nothing.
func (h History) Resume(md message.Metadata, queue string) {
	if h.Last.IsZero() {
		return
	}
	Adopt(md, queue)
	delete(md, wire.HeaderPending)
	h.Stamp(md)
}

// Adopt makes md fit for a copy that belongs to queue: it records the first
// route, and removes what was written for another queue or an earlier parking.
func Adopt(md message.Metadata, queue string) {
	owner, owned := md[millrace.HeaderWorkQueue]
	foreign := owned && owner != queue
	replayed := owned && md[millrace.HeaderFailureReason] != "" && md[wire.HeaderPending] == ""
	if foreign || replayed {
		maps.DeleteFunc(md, func(key, _ string) bool {
			switch key {
			case millrace.HeaderOriginalExpiration: // may be this delivery's own
				return false
			case wire.HeaderHandlers, millrace.HeaderReplayCount, millrace.HeaderOriginalUserID, millrace.HeaderOriginalCC:
				return foreign
			}
			return wire.IsHistory(key)
		})
	}
	if !owned {
		// Under the queue's name, someone else's would be taken for a parking of ours.
		delete(md, millrace.HeaderFailureReason)
		delete(md, wire.HeaderPending)
	}
	md[millrace.HeaderWorkQueue] = queue
	if key, ok := md[millrace.MetadataRoutingKey]; ok {
		md[millrace.HeaderOriginalExchange], md[millrace.HeaderOriginalRoutingKey] = md[millrace.MetadataExchange], key
	}
}

// CountRejections writes the broker's record of retries as a copy would have it.
func CountRejections(md message.Metadata, deaths []wire.Death, queue, suspects string) {
	var rejections int
	var first time.Time
	for _, death := range deaths {
		if death.Reason == wire.Rejected && (death.Queue == queue || death.Queue == suspects) {
			rejections, first = min(rejections+death.Count, wire.MaxCount), death.Time
		}
	}
	if rejections == 0 {
		return
	}
	past := HistoryOf(md, queue)
	Adopt(md, queue)
	md[millrace.HeaderRetryCount] = strconv.Itoa(past.Failed + rejections)
	if past.First.IsZero() {
		md[millrace.HeaderFirstFailure] = FormatTime(first)
	}
}

// FormatTime writes a time for a header.
func FormatTime(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z07:00") }
