package wire_test

import (
	"bytes"
	"maps"
	"reflect"
	"strconv"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"
	"pgregory.net/rapid"

	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/internal/wire/wiretest"
)

func TestCopyAlwaysFitsAndUnspillRestoresIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		headers := wiretest.Table(1).Draw(t, "headers")
		for i, size := range rapid.SliceOfN(rapid.IntRange(0, 140_000), 0, 3).Draw(t, "sizes") {
			headers["large"+strconv.Itoa(i)] = strings.Repeat("a", size)
		}
		headers["x-work-queue"], headers["x-retry-count"] = "orders", "2"
		body := []byte(wiretest.Text().Draw(t, "body"))
		p := amqp.Publishing{Headers: maps.Clone(headers), Body: body}

		// The publisher fits a second time for a broker with small frames.
		for _, frameMax := range []int{wire.DefaultFrameMax, rapid.IntRange(4096, wire.DefaultFrameMax).Draw(t, "frameMax")} {
			if err := wire.Fit(&p, frameMax); err != nil {
				t.Fatal(err)
			}
			size := 0
			for key, value := range p.Headers {
				if text, ok := value.(string); ok {
					size += len(key) + len(text)
				}
			}
			if size > frameMax-2048 || p.Headers["x-work-queue"] != "orders" || p.Headers["x-retry-count"] != "2" {
				t.Fatalf("%d bytes for a frame of %d: %.40v", size, frameMax, p.Headers)
			}
			if gotHeaders, gotBody := wire.Unspill(p.Headers, p.Body); !reflect.DeepEqual(gotHeaders, headers) || !bytes.Equal(gotBody, body) {
				t.Fatalf("got %.40v and %.40q", gotHeaders, gotBody)
			}
		}
	})
}

func TestCopyKeepsFewerHeadersThanAConsumerReads(t *testing.T) {
	headers := wiretest.Numbered(8192)
	headers["x-work-queue"] = "orders"
	p := amqp.Publishing{Headers: maps.Clone(headers)}
	if err := wire.Fit(&p, wire.DefaultFrameMax); err != nil || len(p.Headers) > 8192-16 {
		t.Fatalf("%d headers, %v", len(p.Headers), err)
	}
	if got, _ := wire.Unspill(p.Headers, p.Body); !reflect.DeepEqual(got, headers) {
		t.Errorf("%d headers came back", len(got))
	}
}

func TestOtherMessagesAreRefusedOnlyOverALimit(t *testing.T) {
	long := strings.Repeat("é", 128)
	for want, p := range map[string]amqp.Publishing{
		"move the large ones": {Headers: amqp.Table{"large": strings.Repeat("a", 130_100)}},
		"8192 headers":        {Headers: wiretest.Numbered(8192)},
		"header name":         {Headers: amqp.Table{long: ""}},
		"correlation id":      {CorrelationId: long},
	} {
		if err := wire.Fit(&p, wire.DefaultFrameMax); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	for _, headers := range []amqp.Table{{"large": strings.Repeat("a", 129_000)}, {"a": make([]any, 8000), "b": make([]any, 8000)}} {
		p := amqp.Publishing{Headers: headers}
		if err := wire.Fit(&p, wire.DefaultFrameMax); err != nil || p.Body != nil {
			t.Errorf("got %v and a body of %d bytes", err, len(p.Body))
		}
	}
}

func TestUnspillLeavesALookalikeAlone(t *testing.T) {
	for _, mark := range []any{"garbage", "-1", "0", "3", "99", int32(2)} {
		headers := amqp.Table{"x-spilled-headers": mark}
		if got, body := wire.Unspill(headers, []byte("{}body")); !reflect.DeepEqual(got, headers) || string(body) != "{}body" {
			t.Errorf("%v: got %v and %q", mark, got, body)
		}
	}
}
