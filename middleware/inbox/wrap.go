package inbox

import (
	"context"
	"database/sql"
	"fmt"
	"reflect"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace/internal/delivery"
)

type txKey = delivery.TxKey

// Wrap is [Inbox.Handler] or [Inbox.SQLHandler], whichever suits the config, for a handler
// that has no parameter for the transaction, such as one from router.Typed. It gets that from [Tx].
func (in *Inbox) Wrap(name string, handle message.NoPublishHandlerFunc) message.NoPublishHandlerFunc {
	switch {
	case handle == nil:
		return nil // for the router to refuse
	case in.db.Pool != nil:
		return in.Handler(name, func(msg *message.Message, _ pgx.Tx) error { return handle(msg) })
	}
	return in.SQLHandler(name, func(msg *message.Message, _ *sql.Tx) error { return handle(msg) })
}

// Tx returns the transaction of the inbox's handler that ctx, a message's context, comes from.
// T is pgx.Tx with [Config.Pool], *sql.Tx with [Config.DB], or the type that [HandlerWith] begins.
//
// It panics outside such a handler, and if T is another type.
func Tx[T any](ctx context.Context) T {
	found := ctx.Value(txKey{})
	tx, ok := found.(T)
	switch {
	case ok:
		return tx
	case found == nil:
		panic("inbox: the context has no transaction: put the handler in Inbox.Wrap, and give Tx its message's context")
	}
	actual := fmt.Sprintf("%T", found)
	if _, isPgx := found.(pgx.Tx); isPgx {
		actual = "pgx.Tx"
	}
	panic(fmt.Sprintf("inbox: the transaction is no %v: use inbox.Tx[%s]", reflect.TypeFor[T](), actual))
}
