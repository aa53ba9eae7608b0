package outbox

import (
	"fmt"
	"strconv"
)

// span is a range of an index, whose entries are added at ever higher positions. Its
// fields are SQL, in which $1 is the outbox's name.
type span struct {
	table    string
	where    string // with %s for the lowest position
	order    string
	position string // of a row, as a bigint
	highest  string // the highest position given out so far, or NULL if that cannot be read
	timed    bool   // positions are microseconds, and a row is due at its own
}

var (
	// Messages without a key that have not been tried.
	newRows = rowsAt("-infinity")
	// Those that have failed.
	failedRows = dueIn("millrace_outbox")
	// All messages with a key.
	keyedRows = rowsAt("infinity")

	// The positions of the messages with a key that are not set aside.
	newPositions = span{
		table: "millrace_outbox_order", where: "NOT aside AND position >= %s", order: "position", position: "position",
		highest: lastValue("millrace_outbox_order", "position"),
	}
	// The keys that are set aside.
	asideKeys = dueIn("millrace_outbox_keys")
)

// rowsAt compares rows, so that the planner cannot use the primary key, which has every
// other span's entries too.
func rowsAt(sendAt string) span {
	return span{
		table: "millrace_outbox", where: fmt.Sprintf("(send_at, id) >= ('%s', %%s) AND send_at <= '%[1]s'", sendAt),
		order: "send_at, id", position: "id", highest: lastValue("millrace_outbox", "id"),
	}
}

func dueIn(table string) span {
	return span{
		table: table, where: "send_at >= timestamptz 'epoch' + %s * interval '1 microsecond' AND send_at < 'infinity'", order: "send_at",
		position: "(extract(epoch FROM send_at) * 1e6)::bigint - 1", highest: "(extract(epoch FROM now()) * 1e6)::bigint", timed: true,
	}
}

func lastValue(table, column string) string {
	return fmt.Sprintf(`(SELECT CASE WHEN has_sequence_privilege(s, 'SELECT, USAGE') THEN coalesce(pg_sequence_last_value(s::regclass), 0) END
		FROM pg_get_serial_sequence('%s', '%s') s)`, table, column)
}

// params collects the parameters of a statement. The first is the outbox's name.
type params []any

// add returns a placeholder.
func (p *params) add(value any, sqlType string) string {
	*p = append(*p, value)
	return "$" + strconv.Itoa(len(*p)) + "::" + sqlType
}
