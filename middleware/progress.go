package middleware

import (
	"cmp"
	"encoding/json"
	"maps"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/wire"
)

// progress names the routes that need not run again. The value is "" for a
// success, else the text of a permanent error. It travels as a JSON object.
type progress map[string]string

// routeKey is the context key of the path that leads to a route's handler.
type routeKey struct{}

const pathSeparator = "\n"

// pathOf is a route's key in progress: its name, after those of the routes that
// it runs inside, since a route's handler may be another [Dispatch].
func pathOf(msg *message.Message, route Route) string {
	outer, _ := msg.Context().Value(routeKey{}).(string)
	return outer + route.Name
}

// readProgress makes nothing of garbage, so that every route runs.
func readProgress(text string) progress {
	var p progress
	if text == "" || json.Unmarshal([]byte(text), &p) != nil || p == nil {
		return progress{}
	}
	return p
}

func (p progress) String() string {
	if len(p) == 0 {
		return ""
	}
	text, _ := json.Marshal(p) // a map of strings always can be
	return string(text)
}

func (p progress) successes() progress {
	maps.DeleteFunc(p, func(_, failure string) bool { return failure != "" })
	return p
}

// finishRoute records at once, since another route may yet time the attempt out.
func (f *flight) finishRoute(name string, err error) {
	failure := ""
	if err != nil {
		failure = cmp.Or(wire.Clip(wire.ErrorText(err), maxLabel), "failed")
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	p := readProgress(f.history.Handlers)
	p[name] = failure
	f.history.Handlers = p.String()
}
