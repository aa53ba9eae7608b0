package pg

import (
	"context"
	"reflect"
	"sync"
	"time"
)

// Waits times this package's statements in one transaction, whoever has them run. That tells
// an inbox handler that waits for the outbox from one that is slow.
type Waits struct {
	mu      sync.Mutex
	since   time.Time // zero between statements
	longest time.Duration
	expired error
}

type waitsKey struct{}

// watched has the Waits of each transaction by its identity, since the outbox may be
// given a context that is not the handler's.
var watched sync.Map

// Watch starts the timing, which the caller must stop. The context that it returns
// stands for tx where that is wrapped beyond recognition.
func (w *Waits) Watch(ctx context.Context, tx *Tx) (_ context.Context, stop func()) {
	id := identity(tx.Driver())
	if id != nil {
		watched.Store(id, w)
	}
	return context.WithValue(ctx, waitsKey{}, w), func() { watched.Delete(id) }
}

// Start is called before a statement, and end after it.
func (w *Waits) Start(ctx context.Context) (end func(error)) {
	if w == nil {
		return func(error) {}
	}
	began := time.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.since = began
	return func(err error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.since, w.longest = time.Time{}, max(w.longest, time.Since(began))
		if state := State(err); ctx.Err() == nil && (state == "55P03" || state == "57014") {
			w.expired = err
		}
	}
}

// Durations returns how long the statement that is running has taken, and the longest of all.
func (w *Waits) Durations() (running, longest time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.since.IsZero() {
		running = time.Since(w.since)
	}
	return running, max(running, w.longest)
}

// Expired returns the error of a statement that the server gave up, as for its lock_timeout
// or statement_timeout.
func (w *Waits) Expired() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.expired
}

// waitsOf returns nil if nobody watches tx.
func waitsOf(ctx context.Context, tx any) *Waits {
	found, ok := watched.Load(identity(tx))
	if !ok {
		found = ctx.Value(waitsKey{})
	}
	w, _ := found.(*Waits)
	return w
}

// identity is the address of the innermost transaction. sqlx, GORM and pgx's savepoints
// all keep the one that they wrap in a field named Tx or tx.
func identity(tx any) (id any) {
	const maxDepth = 32
	v := reflect.ValueOf(tx)
	for range maxDepth {
		switch v.Kind() {
		case reflect.Pointer:
			id, v = v.UnsafePointer(), v.Elem()
		case reflect.Interface:
			v = v.Elem()
		case reflect.Struct:
			v = wrapped(v)
		default:
			return id
		}
	}
	return id
}

func wrapped(v reflect.Value) reflect.Value {
	for i := range v.NumField() {
		if name := v.Type().Field(i).Name; name == "Tx" || name == "tx" {
			return v.Field(i)
		}
	}
	return reflect.Value{}
}
