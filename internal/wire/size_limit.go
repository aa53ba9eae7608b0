package wire

import (
	"regexp"
	"strconv"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/errtype"
)

var tooLarge = regexp.MustCompile(`message size \d+ is larger than (?:configured )?max size (\d{1,9})`)

// SizeLimitIn returns the broker's max_message_size, if err refuses a message for exceeding it.
// A message that was queued before the limit was lowered can be delivered, but not copied.
func SizeLimitIn(err error) (limit int, ok bool) {
	if e, refused := errtype.As[*amqp.Error](err); refused && e.Code == amqp.PreconditionFailed {
		if match := tooLarge.FindStringSubmatch(e.Reason); match != nil {
			limit, _ = strconv.Atoi(match[1]) // the pattern bounds it
			return limit, true
		}
	}
	return 0, false
}

// SizeLimitFix is the setting that lets the broker take a body of this size.
func SizeLimitFix(size int) string {
	const mib = 1 << 20
	return "set max_message_size = " + strconv.Itoa((size/mib+1)*mib) + " in rabbitmq.conf, and restart the broker's nodes"
}
