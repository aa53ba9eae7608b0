package main

import (
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/codec"
)

func TestShowGivesABodyAsTextAndAnAssumedOriginAsSuch(t *testing.T) {
	w := newWorld(t)
	packed, _ := codec.Compression{Encoding: "gzip", MinBytes: 1}.Apply(append([]byte("\x82\xa3qty\x02\xa1z\xdc\x01\x00"), make([]byte, 256)...))
	w.put(amqp.Publishing{Body: packed, Headers: amqp.Table{"MT-Reason": "fault", "MT-Fault-ExceptionType": "IOException", "MT-Fault-Message": "full"}})

	w.run(0, "dlq", "show", w.q).says("gzip, msgpack", `{"qty":2,`, "IOException: full", w.q+" (assumed")
	if got := w.run(0, "dlq", "show", w.q, "--json").objects()[0]; got["body_base64"] == nil || got["text"] == nil || got["queue_assumed"] != true {
		t.Errorf("%v", got)
	}
}

func TestImportWarnsOfATimeThatItCannotRead(t *testing.T) {
	w := newWorld(t)
	w.typing(`{"millrace_dead_letter":1,"timestamp":1893553445000,"headers":{"x-failure-reason":"permanent","x-last-failure":"01/02/2030"}}`).
		run(0, "dlq", "import", w.q, "--yes").says("cannot be read", "milliseconds", "Imported 1")
	w.run(0, "dlq", "show", w.q).says("x-last-failure: 01/02/2030")
}

func TestPublishSendsEveryByteAndWarnsOfWhatAConsumerMayNotRead(t *testing.T) {
	w := newWorld(t)
	for _, c := range [][3]string{ // body, content type, warning
		{"{}\r\n", "application/json", ""},
		{"\ufeff{}", "application/json", "byte-order mark"},
		{"\xff\xfe{\x00}\x00", "application/json; charset=utf-16le", "UTF-16LE"},
		{"{\"a\":\"\xe9\"}", "application/json", "not UTF-8"},
		{"{}\n{}\n", "", "in one message"},
		{"```json\n{}\n```", "", "not valid JSON"},
		{"\x1f\x8b\x08", "", "--content-encoding gzip"},
	} {
		if result := w.typing(c[0]).run(0, "publish", w.q).says(c[2]); c[2] == "" {
			result.lacks("Warning")
		}
		if got := w.Node.Take(t, w.q, 1)[0]; string(got.Body) != c[0] || got.ContentType != c[1] {
			t.Errorf("%q arrived as %q, of type %q", c[0], got.Body, got.ContentType)
		}
	}
	w.run(0, "publish", w.q, "@main.go").says("--file main.go")
	w.run(exitUsage, "publish", w.q, "x", "-H", "a=1", "-H", "a=2").says("one value")
	w.run(exitUsage, "publish", w.q, "x", "-H", "Authorization: Basic YQ==").says("NAME=VALUE")
}
