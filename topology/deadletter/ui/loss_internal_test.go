package ui

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestALossStaysOnThePageOfTheEmptyQueue(t *testing.T) {
	rig := testrig.New(t)
	rig.Declare()
	q, err := deadletter.New(deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue})
	testrig.Must(t, err)
	h, err := newHandler(Config{Queues: []*deadletter.Queue{q}})
	testrig.Must(t, err)
	h.losses.note(newSelection(q, nil), deadletter.Pass{Vanished: 24}, nil)
	got := httptest.NewRecorder()
	h.ServeHTTP(got, httptest.NewRequest(http.MethodGet, "http://localhost/?queue="+q.WorkQueue(), nil))
	if page := got.Body.String(); !strings.Contains(page, "24 dead letters did not come back") || strings.Contains(page, "No dead letters") {
		t.Error(page)
	}
}
