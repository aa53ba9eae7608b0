package deadletter_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"maps"
	"reflect"
	"strings"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// declareForeign declares a queue as another framework would, bound to a topic exchange of each name.
func declareForeign(t *testing.T, node *testbroker.Node, queue string, exchanges ...string) string {
	ch := node.Channel(t)
	_, err := ch.QueueDeclare(queue, true, false, false, false, amqp.Table{"x-queue-type": "classic"})
	must(t, err)
	for _, exchange := range exchanges {
		must(t, ch.ExchangeDeclare(exchange, "topic", true, false, false, false, nil))
		must(t, ch.QueueBind(queue, "#", exchange, false, nil))
	}
	return queue
}

func TestEachFrameworksLetterIsReadAndGoesBackToItsOriginAsItWasSent(t *testing.T) {
	w := newWorld(t)
	name, at := w.Queue.Name, time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)
	const stamp = `X-Message-Stamp-Symfony\Component\Messenger\Stamp\`
	errorQueue := testbroker.Name(t) + "-errors"
	declareForeign(t, w.Node, errorQueue, name+"DLX", name+"-skips_skipped")
	declareForeign(t, w.Node, name+"-spring", name+"-shop")
	cases := []struct {
		queue, exchange, key, want string
		timed                      bool
		failure                    amqp.Table
	}{
		{"-spring", "", errorQueue, "spring failed java.net.ConnectException: refused 0", false, amqp.Table{
			"x-exception-message": "refused", "x-original-exchange": name + "-shop", "x-original-routingKey": "paid",
			"x-exception-stacktrace": "ListenerExecutionFailedException: Listener threw exception\nCaused by: java.net.ConnectException: refused",
		}},
		{".group", name + "DLX", name + ".group", "spring failed closed 1", false, amqp.Table{
			"x-exception-message": "closed", "x-original-exchange": name, "x-original-routingKey": "paid", "retry-count": int64(1),
		}},
		{"-transit", "", errorQueue, "masstransit failed System.TimeoutException: late 4", true, amqp.Table{
			"MT-Reason": "fault", "MT-Fault-ExceptionType": "System.TimeoutException", "MT-Fault-Message": []byte("late"), "MT-Fault-RetryCount": int32(3),
			"MT-Fault-InputAddress": "rabbitmq://mq/shop/" + name + "-transit?bind=true", "MT-Fault-Timestamp": "2030-01-02T03:04:05.0000000Z", "MT-Host-MachineName": "web1",
		}},
		{"-skips", name + "-skips_skipped", "", "masstransit skipped the endpoint has no consumer for Shop:Order 0", false, amqp.Table{"MT-Reason": "dead-letter"}},
		{"-bus", "", errorQueue, "nservicebus failed SqlException: deadlock 0", true, amqp.Table{
			"NServiceBus.FailedQ": name + "-bus@WEB1", "NServiceBus.TimeOfFailure": "2030-01-02 03:04:05:000000 Z",
			"NServiceBus.ExceptionInfo.ExceptionType": "SqlException", "NServiceBus.ExceptionInfo.Message": "deadlock",
		}},
		{"-symfony", name + "DLX", name + "-symfony", "symfony failed RuntimeException: down 4", true, amqp.Table{
			stamp + "ErrorDetailsStamp":           `[{"exceptionClass":"Old","exceptionMessage":"old"},{"exceptionClass":"RuntimeException","exceptionMessage":"down"}]`,
			stamp + "RedeliveryStamp":             `[{"retryCount":3,"redeliveredAt":"2030-01-02T03:00:00+00:00"},{"retryCount":0,"redeliveredAt":"2030-01-02T04:04:05+01:00"}]`,
			stamp + "SentToFailureTransportStamp": `[{"originalReceiverName":"async"}]`,
		}},
	}
	own := amqp.Table{"type": `App\Mail`, "tenant": int16(7), "token": []byte{0xff}}
	for i, c := range cases {
		declareForeign(t, w.Node, name+c.queue)
		maps.Copy(c.failure, own)
		w.Node.Publish(t, c.exchange, c.key, amqp.Publishing{MessageId: strings.Repeat("x", i), Type: "Order", ContentType: "application/vnd.x+json", Headers: c.failure, Body: []byte(`{"messageType":["urn:message:Shop:Order"]}`)})
	}
	w.config.Queue.DeadLetter.Queue = errorQueue
	before := w.letters(all)

	// They go by way of a file, which must keep what tells their origin.
	var file bytes.Buffer
	_, err := w.queue().Export(t.Context(), all, &file)
	must(t, err)
	w.Node.Take(t, errorQueue, len(cases))
	_, err = w.queue().Import(t.Context(), bytes.NewReader(file.Bytes()))
	must(t, err)
	for i, l := range w.letters(all) {
		got := fmt.Sprint(l.Source, " ", l.Reason, " ", l.ErrorText(), " ", l.Attempts)
		if got != cases[i].want || l.Last.Equal(at) != cases[i].timed || l.Ref != before[i].Ref || l.Destination() != before[i].Destination() {
			t.Errorf("%s at %v for %+v, ref %s; before, for %+v, ref %s", got, l.Last, l.Destination(), l.Ref, before[i].Destination(), before[i].Ref)
		}
	}

	if pass, err := w.queue().Replay(t.Context(), all, unpaced); err != nil || pass.Removed != len(cases) {
		t.Fatal(pass, err)
	}
	own["x-replay-count"] = "1"
	for i, c := range cases {
		got := w.Node.Take(t, name+c.queue, 1)[0]
		if !reflect.DeepEqual(got.Headers, own) || got.MessageId != strings.Repeat("x", i) || got.Type != "Order" || got.ContentType != "application/vnd.x+json" {
			t.Errorf("%s got %+v", c.queue, got)
		}
	}
	if n := w.Node.Depth(t, name); n != 0 {
		t.Errorf("the work queue got %d of the others' messages", n)
	}
}

func TestSpringsLetterInAQueuesOwnDeadLetterQueueDoesNotGoThroughTheExchange(t *testing.T) {
	w := newWorld(t)
	w.put(amqp.Publishing{Headers: amqp.Table{"x-exception-message": "no", "x-original-exchange": "shop", "x-original-routingKey": "paid"}})
	if to := w.letters(all)[0].Destination(); to != (deadletter.Destination{Key: w.Queue.Name, Assumed: true}) {
		t.Errorf("%+v", to)
	}
}

func TestARealRejectionBeatsTheCauseThatAnotherToolLeftOn(t *testing.T) {
	w := newWorld(t)
	w.Publish(amqp.Publishing{Expiration: "1", Headers: amqp.Table{"x-exception-message": "old", "x-original-exchange": "shop", "x-original-routingKey": "paid"}})
	w.Node.WaitDepth(t, w.DLQ(), 1)
	if l := w.letters(all)[0]; l.Source != deadletter.SourceBroker || l.Reason != "expired" {
		t.Errorf("%+v", l)
	}
}

func TestAnEditIsCompressedAsTheOriginalWasAndMarked(t *testing.T) {
	w := newWorld(t)
	var body bytes.Buffer
	zip := gzip.NewWriter(&body)
	_, _ = zip.Write([]byte(`{"qty":"two"}`))
	must(t, zip.Close())
	for _, headers := range []amqp.Table{w.parked("order").Headers, {"NServiceBus.FailedQ": w.Queue.Name, "NServiceBus.MessageId": "order"}} {
		w.put(amqp.Publishing{MessageId: "order", ContentType: "application/json", ContentEncoding: "gzip", Body: body.Bytes(), Headers: headers})
		l := w.letters(all)[0]
		if text, form, _ := l.Text(); text != `{"qty":"two"}` || form != "gzip, JSON" {
			t.Fatalf("%s as %s", text, form)
		}
		_, err := w.queue().ReplayWith(t.Context(), all, deadletter.ReplayOptions{Body: []byte(`{"qty":2}`)})
		must(t, err)
		got := w.Node.Take(t, w.Queue.Name, 1)[0]
		unzip, err := gzip.NewReader(bytes.NewReader(got.Body))
		must(t, err)
		text, _ := io.ReadAll(unzip)
		if string(text) != `{"qty":2}` || got.ContentEncoding != "gzip" || got.ContentType != "application/json" || got.Headers["x-edited-from"] != l.Ref ||
			(got.MessageId == "order") != (l.Source == deadletter.SourceMillrace) {
			t.Errorf("%s in %+v", text, got)
		}
	}
}

func TestAnImportTakesWhatJQWrites(t *testing.T) {
	const one = "{\n  \"millrace_dead_letter\": 1,\n  \"headers\": {\"a\": \"}\\\\\", \"A\": \"\\ud83d\\ude00\"}, \"type\": null\n}"
	for _, file := range []string{one + "\n" + one, one + one, "[" + one + ",\n" + one + "]\n", "[" + one + "]\n[]\n\ufeff[" + one + "]"} {
		if n, err := deadletter.CheckExport(strings.NewReader(file)); n != 2 || err != nil {
			t.Errorf("%s: %d, %v", file, n, err)
		}
	}
}

func TestAnImportRefusesWhatItWouldMisread(t *testing.T) {
	for fields, want := range map[string]string{
		`"bodyy":"x"`: "bodyy", `"body":"a","Body":"b"`: "twice", `"headers":{"a":"1","a":"2"}`: "twice", `"body":{"a":1}`: "tojson", `"body":null`: "null",
		`"headers":{"a":1}`: "quotes", `"headers":{"a":null}`: "quotes", `"body":"\ud83d!"`: "half", `"priority":300`: "priority", `"timestamp":"2030"`: "timestamp",
		`"headers":{"a":"1"},"typed_headers":"{\"a\"I\"2\"}"`: "both", `"type":"a","binary_properties":{"type":"/w=="}`: "keep one", `"body":"a"},`: "JSON object",
	} {
		_, err := deadletter.CheckExport(strings.NewReader("\n[" + `{"millrace_dead_letter":1,` + fields + "}]"))
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "line 2") {
			t.Errorf("%s: %v", fields, err)
		}
	}
	if _, err := deadletter.CheckExport(strings.NewReader(`[{"millrace_dead_letter":1},`)); err == nil {
		t.Error("an array that was cut short passed")
	}
}
