package pg

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/millrace-go/millrace/internal/errtype"
)

// State returns the SQLSTATE of the first error from a server in err's tree, or "".
func State(err error) string {
	type stater interface {
		error
		SQLState() string
	}
	type oldPq interface {
		error
		Get(field byte) string
	}
	if e, ok := errtype.As[stater](err); ok {
		return e.SQLState()
	}
	if e, ok := errtype.As[oldPq](err); ok {
		return e.Get('C')
	}
	return ""
}

// IsOutage reports whether err, from a driver, says that the database cannot be
// reached or cannot take writes, rather than that a statement is wrong.
func IsOutage(err error) bool {
	if state := State(err); len(state) == 5 {
		// Connection (a pooler's errors too), login, resources, shutdown or start-up, I/O;
		// read-only, no such database, idle for too long.
		return slices.Contains([]string{"08", "28", "53", "58"}, state[:2]) || strings.HasPrefix(state, "57P") ||
			slices.Contains([]string{"25006", "3D000", "25P03"}, state)
	}
	_, network := errtype.As[*net.OpError](err)
	_, connecting := errtype.As[*pgconn.ConnectError](err)
	closed := err != nil && strings.HasSuffix(err.Error(), "conn closed") // older pgx has no value for it
	return network || connecting || closed || slices.ContainsFunc(broken, func(e error) bool { return errors.Is(err, e) })
}

var broken = []error{driver.ErrBadConn, sql.ErrConnDone, io.EOF, io.ErrUnexpectedEOF, net.ErrClosed}

// IsLostStatement reports whether a prepared statement is missing, or is another client's.
func IsLostStatement(err error) bool {
	state := State(err)
	return state == "42P05" || state == "26000"
}
