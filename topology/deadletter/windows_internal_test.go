package deadletter

import (
	"bytes"
	"strconv"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testrig"
)

func TestLargeLettersBehindSmallOnesAreInMemoryAFewAtATime(t *testing.T) {
	rig := testrig.New(t)
	rig.Declare()
	var letters []amqp.Publishing
	for i := range 114 {
		size := 1
		if i >= 90 && i%2 == 0 {
			size = 3 << 20
		}
		letters = append(letters, amqp.Publishing{MessageId: strconv.Itoa(i), Body: bytes.Repeat([]byte{byte(i)}, size)})
	}
	rig.Node.Publish(t, "", rig.DLQ(), letters...)
	q, err := New(Config{Connection: rig.Config.Connection, Queue: rig.Queue})
	testrig.Must(t, err)

	seen := 0
	_, err = q.run(t.Context(), "reading", Filter{}, func(p *pass) error {
		for {
			batch, err := p.next()
			if len(batch) == 0 {
				return err
			}
			size := 0
			for _, l := range batch {
				if size += len(l.Body); !bytes.Equal(l.Body, letters[seen].Body) {
					t.Errorf("letter %d is %s, with %d bytes", seen, l.MessageId, len(l.Body))
				}
				seen++
			}
			if size > windowBytes {
				t.Errorf("a window has %d bytes", size)
			}
		}
	})
	if err != nil || seen != len(letters) {
		t.Error(seen, err)
	}
}
