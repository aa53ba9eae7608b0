package adopt_test

import (
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
)

func TestATypedHandlerKnowsTheLabelsThatTheServicesMarshalerLeavesOut(t *testing.T) {
	s := newService(t)
	var got testrig.Log[string]
	s.start(router.Typed(func(_ *message.Message, text string) error {
		got.Add(text)
		return nil
	}))
	for _, p := range []amqp.Publishing{
		{ContentType: "application/json", Body: []byte(`"hi"`)},
		{ContentType: "text/plain; charset=utf-16le", Body: []byte("h\x00i\x00")},
		{ContentType: "application/msgpack", ContentEncoding: "zstd", Body: testrig.Compress("zstd", "\xa2hi")},
		{ContentEncoding: "gzip", Body: testrig.Compress("gzip", strings.Repeat("x", 16<<20+1))},
	} {
		s.node.Publish(t, "", s.queue(), p)
	}
	if _, failure := s.deadLetter(); !strings.Contains(failure.Error, "over the limit") {
		t.Errorf("%+v", failure)
	}
	same(t, "texts", got.All(), "hi", "hi", "hi")
}
