package ui

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/millrace-go/millrace/internal/survey"
)

const (
	findingsAge = time.Minute
	troubleAge  = 2 * time.Second // of a check that failed

	// findingsWait is how long the overview waits for findings, when it has none to show.
	findingsWait = 500 * time.Millisecond
)

// findings keeps what the doctor last found on one broker. The doctor can take 15 s, so it
// runs beside the requests, once at a time, and only when someone looks.
type findings struct {
	halt     context.Context
	running  sync.WaitGroup
	surveyor *survey.Surveyor

	mu     sync.Mutex
	latest *survey.Findings
	news   chan struct{} // closed at the first result of the check that runs; nil if none does
}

// get returns nil while the first check runs.
func (f *findings) get(ctx context.Context, entries []survey.Entry) *survey.Findings {
	f.mu.Lock()
	isLacking := f.latest == nil || slices.ContainsFunc(entries, func(e survey.Entry) bool { return !f.latest.Covers(e) })
	if f.news == nil && f.halt.Err() == nil && (isLacking || f.isOld()) {
		f.news = make(chan struct{})
		f.running.Go(func() { f.check(entries, isLacking) })
	}
	news := f.news
	f.mu.Unlock()

	if isLacking && news != nil {
		select {
		case <-news:
		case <-time.After(findingsWait):
		case <-ctx.Done():
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.latest
}

// isOld needs f.mu.
func (f *findings) isOld() bool {
	age := time.Since(f.latest.At)
	return age > findingsAge || f.latest.Trouble != "" && age > troubleAge
}

// wait is for when halt has ended.
func (f *findings) wait() {
	f.mu.Lock()
	isRunning := f.news != nil // and none can begin after this
	f.mu.Unlock()
	if isRunning {
		f.running.Wait()
	}
}

func (f *findings) check(entries []survey.Entry, isAwaited bool) {
	keep := func(found *survey.Findings, isFirst, isLast bool) {
		f.mu.Lock()
		defer f.mu.Unlock()
		if f.latest = found; isFirst {
			close(f.news)
		}
		if isLast {
			f.news = nil
		}
	}
	if isAwaited {
		keep(f.surveyor.Examine(f.halt, entries, true), true, false)
	}
	keep(f.surveyor.Examine(f.halt, entries, false), !isAwaited, true)
}
