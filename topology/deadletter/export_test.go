package deadletter_test

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
	"golang.org/x/text/encoding/unicode"

	"github.com/millrace-go/millrace/topology/deadletter"
)

func TestAnImportRestoresAnExportExactly(t *testing.T) {
	w := newWorld(t)
	w.Publish(amqp.Publishing{MessageId: "expired", Expiration: "1"})
	w.Node.WaitDepth(t, w.DLQ(), 1)
	odd := w.parked("odd")
	odd.Body, odd.CorrelationId, odd.Priority, odd.Timestamp = []byte{0, 0xff, '\n'}, "\xfe", 4, time.Unix(1_700_000_000, 0)
	odd.ContentType, odd.Type, odd.AppId, odd.ReplyTo, odd.ContentEncoding = "a/b", "t", "app", "me", "gzip"
	for key, value := range (amqp.Table{
		"small": int8(-1), "float": float32(1.5), "bytes": []byte{1}, "bad": "\xff", "none": nil, "decimal": amqp.Decimal{Scale: 2, Value: 5},
		"nested": amqp.Table{"list": []any{int64(1), true, time.Unix(5, 0)}},
	}) {
		odd.Headers[key] = value
	}
	w.put(odd, w.parked("žluť \u2028 <b>\r\n"), amqp.Publishing{})

	var file bytes.Buffer
	_, err := w.queue().Export(t.Context(), all, &file)
	must(t, err)
	before := w.Node.Take(t, w.DLQ(), 4)
	n, err := w.queue().Import(t.Context(), bytes.NewReader(file.Bytes()))
	if err != nil || n != 4 {
		t.Fatal(n, err)
	}
	content := func(d amqp.Delivery) amqp.Delivery {
		d.Acknowledger, d.DeliveryTag, d.MessageCount, d.Redelivered, d.Exchange, d.RoutingKey = nil, 0, 0, false, "", ""
		if delete(d.Headers, "x-delivery-count"); len(d.Headers) == 0 {
			d.Headers = nil
		}
		return d
	}
	for i, after := range w.Node.Take(t, w.DLQ(), 4) {
		if !reflect.DeepEqual(content(after), content(before[i])) {
			t.Errorf("got  %+v\nwant %+v", content(after), content(before[i]))
		}
	}
}

const line = `{"millrace_dead_letter":1,"message_id":"é","body":"x"}`

func TestAnExportIsReadAsEditorsSaveIt(t *testing.T) {
	text := line + "\r\n\r\n  \t\n" + line
	files := map[string]string{"plain": text, "mark": "\ufeff" + text + "\n\n", "joined": "\ufeff" + line + "\n\ufeff" + line}
	for name, order := range map[string]unicode.Endianness{"little": unicode.LittleEndian, "big": unicode.BigEndian} {
		files[name], _ = unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(text)
		files[name+" without a mark"], _ = unicode.UTF16(order, unicode.IgnoreBOM).NewEncoder().String(text)
	}
	for name, file := range files {
		if n, err := deadletter.CheckExport(strings.NewReader(file)); n != 2 || err != nil {
			t.Errorf("%s: %d, %v", name, n, err)
		}
	}
}

func TestABadLineIsNamedAndNothingIsImported(t *testing.T) {
	w := newWorld(t)
	for bad, want := range map[string]string{
		line[:20]: "JSON", `{"id":"from list --json"}`: "JSON", `{}`: "millrace_dead_letter", "null": "millrace_dead_letter",
		`{"millrace_dead_letter":2,"new":1}`: "newer", `{"millrace_dead_letter":1,"typed_headers":"{"}`: "typed_headers", strings.ReplaceAll(line, "é", "\xe9"): "UTF-8",
		strings.ReplaceAll(line, "é", strings.Repeat("x", 256)): "255",
	} {
		_, err := w.queue().Import(t.Context(), strings.NewReader(line+"\n\n"+bad+"\n"+line))
		if err == nil || !strings.Contains(err.Error(), "line 3") || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: %v", bad, err)
		}
	}
	w.expect(all)
}

func FuzzCheckExport(f *testing.F) {
	f.Add([]byte(line))
	f.Add([]byte("\xff\xfe{\x00}\x00"))
	f.Add([]byte(`{"millrace_dead_letter":1,"headers":{"CC":"a"},"typed_headers":"{}","binary_properties":{"type":"/w=="},"timestamp":-1}`))
	f.Fuzz(func(t *testing.T, file []byte) {
		if n, err := deadletter.CheckExport(bytes.NewReader(file)); n > bytes.Count(file, []byte("}")) || err != nil && !strings.Contains(err.Error(), "line ") {
			t.Fatal(n, err)
		}
	})
}
