package cron

import (
	"bytes"
	"errors"
	"fmt"
	"testing"
	"time"
)

// firstFormat must stay readable for good.
const firstFormat = `{"version":1,"lineage":"L","revision":7,"schedules":{"job":{"schedule":{"name":"job",` +
	`"spec":"@daily","location":"Europe/Berlin","exchange":"shop","key":"k","body":"e30=","content_type":"application/json",` +
	`"type":"report","metadata":{"a":"b"},"missed":"all","max_missed":3},"cursor":946681200,"owed":[946681200],` +
	`"last":946594800,"paused":true,"declared":"3aad03c81d52aced3aceee0d","edited":true}},"applied":["R"]}`

func TestTheFirstFormatIsReadAndWrittenUnchanged(t *testing.T) {
	s, err := decodeState([]byte(firstFormat))
	must(t, err)
	if got := string(encode(s)); got != firstFormat {
		t.Errorf("got %s", got)
	}
	if e := s.Entries["job"]; e.broken != nil || e.Schedule.digest() != e.Declared {
		t.Errorf("the digest is %s, and the error %v", e.Schedule.digest(), e.broken)
	}
}

func TestARepeatedRequestUndoesNoLaterOne(t *testing.T) {
	s, now := newState(), time.Now()
	must(t, s.put(every("job", "1s"), now))
	pause := request{ID: "1", Op: opPause, Name: "job"}
	mustApply(t, s, pause, now)
	mustApply(t, s, request{ID: "2", Op: opResume, Name: "job"}, now)
	mustApply(t, s, pause, now)
	if s.Entries["job"].Paused {
		t.Error("it is paused again")
	}
	for i := range 2 * maxApplied {
		mustApply(t, s, request{ID: fmt.Sprint("join", i), Op: opJoin}, now)
	}
	if len(s.Applied) != maxApplied {
		t.Errorf("it remembers %d requests", len(s.Applied))
	}
}

func TestRestoringKeepsWhatWasEditedSinceTheLoss(t *testing.T) {
	old, fresh, now := newState(), newState(), time.Now()
	for _, name := range []string{"edited", "declared", "lost"} {
		must(t, old.put(every(name, "1s"), now))
	}
	must(t, fresh.declare(every("declared", "2s"), now))
	mustApply(t, fresh, request{ID: "1", Op: opSet, Name: "edited", Schedules: []Schedule{every("edited", "2s")}}, now)
	fresh.restore(encode(old), now)
	for name, want := range map[string]string{"edited": "@every 2s", "declared": "@every 1s", "lost": "@every 1s"} {
		if got := fresh.Entries[name].Schedule.Spec; got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
}

func FuzzState(f *testing.F) {
	f.Add([]byte(firstFormat), []byte(`{"version":1,"id":"1","op":"resume","name":"job"}`))
	f.Add([]byte(`{"version":1,"schedules":{"a":{"schedule":{"name":"a","spec":"@every 1s","queue":"q"}}}}`),
		[]byte(`{"version":1,"id":"1","op":"set","name":"a","schedules":[{"name":"a","spec":"0 0 * * 7","queue":"q"}]}`))
	f.Add([]byte(`{"version":2,"schedules":[]}`), []byte(`{}`))
	now := time.Unix(1_900_000_000, 0)
	f.Fuzz(func(t *testing.T, stored, asked []byte) {
		s, err := decodeState(stored)
		if err != nil {
			return
		}
		s.collect(now, time.Minute)
		var r request
		if decodeVersioned(asked, &r) == nil {
			if _, err := s.apply(r, newRoster(announcement{}), now); errors.Is(err, ErrNotFound) && r.Op == opSet {
				t.Fatal(err)
			}
		}
		s.list()
		written := encode(s)
		again, err := decodeState(written)
		must(t, err)
		if !bytes.Equal(encode(again), written) {
			t.Fatalf("%s was read as %s", written, encode(again))
		}
	})
}

func mustApply(t *testing.T, s *state, r request, now time.Time) {
	t.Helper()
	_, err := s.apply(r, newRoster(announcement{}), now)
	must(t, err)
}
