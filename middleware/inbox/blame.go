package inbox

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/pgschema"
)

// This file tells the database's failures, which spend no attempt, from the message's.
//
// Until the message is recorded, every failure is the database's. After that it may be
// either's, since a handler can break its own connection. But each such failure takes
// a new outage, so one message is allowed only a few. The exception is one of our own
// statements that waits for most of the handler's time, which no slow handler causes.
const (
	maxDoubt = 20

	costOfBreak = 4
	costOfWait  = 1 // a pool that is too small causes many

	maxDoubted = 10_000 // messages; the one that failed longest ago goes first
)

const poolerFix = "set max_prepared_statements on PgBouncer 1.21 or later, or prepare none: " +
	"add default_query_exec_mode=exec to pgx's URL, and leave GORM's PrepareStmt off"

// The names that drivers give to prepared statements.
var (
	cachedByPgx   = regexp.MustCompile(`\bstmtcache_\w+`)
	namedByDriver = regexp.MustCompile(`\b(stmtcache|stmt|lrupsc|pgx)_\w+|"\d+"|unnamed prepared`)
)

type recordKey struct{ handler, id string }

// doubts counts what each message has been allowed in this process.
type doubts struct {
	mu    sync.Mutex
	spent *lru.Cache[recordKey, int]
}

func newDoubts() *doubts {
	spent, _ := lru.New[recordKey, int](maxDoubted) // it fails only for a size below 1
	return &doubts{spent: spent}
}

func (d *doubts) allow(key recordKey, cost int) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	spent, _ := d.spent.Get(key)
	if spent+cost > maxDoubt {
		return false
	}
	d.spent.Add(key, spent+cost)
	return true
}

func (d *doubts) forget(key recordKey) { d.spent.Remove(key) }

// notRecorded is for a failure that came before the handler.
func notRecorded(attempt context.Context, err error) error {
	err = fmt.Errorf("inbox: recording the message: %w", err)
	switch state := pg.State(err); {
	case errors.Is(attempt.Err(), context.Canceled), strings.HasPrefix(state, "22"): // a shutdown; an id that the database's encoding lacks
		return err
	case errors.Is(err, pgschema.ErrNotMigrated), strings.HasPrefix(state, "28"), state == "42501", state == "3D000": // login, rights, no such database
		return delivery.ExcusedError{Err: millrace.Categorize(err, millrace.CategoryConfiguration)}
	}
	return external(err)
}

// blame is for the failure of a handler or of its commit.
func (w *watch) blame(err error, broken bool) error {
	if cause := w.cutShort(); cause != nil {
		return external(fmt.Errorf("inbox: %w", cause))
	}
	if expired := w.waits.Expired(); expired != nil && w.ctx.Err() == nil {
		return external(fmt.Errorf("inbox: %w: %w", errHeldUp, expired))
	}
	state := pg.State(err)
	// Drivers close the connection of a statement whose own context ends.
	cancelled := errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled) || state == "57014"
	switch {
	case w.ctx.Err() != nil || cancelled:
	case errors.Is(err, pgschema.ErrNotMigrated):
		return delivery.ExcusedError{Err: millrace.Categorize(withoutVerdict(err), millrace.CategoryConfiguration)}
	case pg.IsLostStatement(err) && namedByDriver.MatchString(err.Error()):
		err = fmt.Errorf("inbox: a pooler does not keep prepared statements: %s: %w", poolerFix, withoutVerdict(err))
		return delivery.ExcusedError{Err: millrace.Categorize(err, millrace.CategoryConfiguration)}
	case (broken || state != "" && pg.IsOutage(err)) && w.allow(costOfBreak):
		return external(fmt.Errorf("inbox: the database failed during the transaction: %w", withoutVerdict(err)))
	}
	return err
}

// isWait reports whether the database was not failing but slow.
func isWait(err error) bool {
	return slices.ContainsFunc([]error{errNotInTime, errLateStart, errHeldUp, errBehind}, func(wait error) bool { return errors.Is(err, wait) })
}

func external(err error) error {
	return delivery.ExcusedError{Err: millrace.Categorize(err, millrace.CategoryExternal)}
}

// withoutVerdict is for a handler that takes any error from the database as permanent.
func withoutVerdict(err error) error {
	if millrace.IsPermanent(err) {
		return plainError{err.Error(), pg.State(err)}
	}
	return err
}

type plainError struct{ text, state string }

func (e plainError) Error() string    { return e.text }
func (e plainError) SQLState() string { return e.state }
