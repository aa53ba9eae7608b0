package deadletter

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"time"
	"unicode/utf8"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	formatVersion = 1
	maxSummary    = 300 // bytes of the error
)

// record is a line of an export. What is valid UTF-8 is written as text, so that
// it can be read and edited.
type record struct {
	Format int `json:"millrace_dead_letter"`

	// Summary is for the reader. An import ignores it.
	Summary json.RawMessage `json:"summary,omitempty"`

	MessageID       string `json:"message_id,omitempty"`
	CorrelationID   string `json:"correlation_id,omitempty"`
	ContentType     string `json:"content_type,omitempty"`
	ContentEncoding string `json:"content_encoding,omitempty"`
	ReplyTo         string `json:"reply_to,omitempty"`
	Type            string `json:"type,omitempty"`
	AppID           string `json:"app_id,omitempty"`
	UserID          string `json:"user_id,omitempty"`
	Expiration      string `json:"expiration,omitempty"`
	Priority        uint8  `json:"priority,omitempty"`
	DeliveryMode    uint8  `json:"delivery_mode,omitempty"`
	Timestamp       *int64 `json:"timestamp,omitempty"` // Unix seconds

	// BinaryProperties replace those above that are not UTF-8.
	BinaryProperties map[string][]byte `json:"binary_properties,omitempty"`

	Headers      map[string]string `json:"headers,omitempty"`
	TypedHeaders string            `json:"typed_headers,omitempty"` // see wire.Encode

	Body       string `json:"body,omitempty"`
	BodyBase64 []byte `json:"body_base64,omitempty"`
}

func (r *record) texts() map[string]*string {
	return map[string]*string{
		"message_id": &r.MessageID, "correlation_id": &r.CorrelationID, "content_type": &r.ContentType, "content_encoding": &r.ContentEncoding,
		"reply_to": &r.ReplyTo, "type": &r.Type, "app_id": &r.AppID, "user_id": &r.UserID, "expiration": &r.Expiration,
	}
}

// Export writes the dead letters that f chooses as JSON, one a line, for
// [Queue.Import]. Nothing is removed.
func (q *Queue) Export(ctx context.Context, f Filter, w io.Writer) (Pass, error) {
	buffer := bufio.NewWriter(w)
	lines := json.NewEncoder(buffer)
	pass, err := q.Each(ctx, f, func(l Letter) error {
		if l.BodyOmitted > 0 {
			return fmt.Errorf("deadletter: letter %s is without its body", l.Ref)
		}
		line := recordOf(l.raw)
		line.Summary, _ = json.Marshal(struct { // cannot fail
			ID     string `json:"id"`
			Queue  string `json:"queue"`
			Reason string `json:"reason"`
			Error  string `json:"error"`
		}{l.ID, l.Queue, string(l.Reason), wire.Clip(l.ErrorText(), maxSummary)})
		return lines.Encode(line)
	})
	if err == nil {
		err = buffer.Flush()
	}
	return pass, err
}

func recordOf(d amqp.Delivery) record {
	r := record{
		Format: formatVersion, MessageID: d.MessageId, CorrelationID: d.CorrelationId, ContentType: d.ContentType, ContentEncoding: d.ContentEncoding,
		ReplyTo: d.ReplyTo, Type: d.Type, AppID: d.AppId, UserID: d.UserId, Expiration: d.Expiration, Priority: d.Priority, DeliveryMode: d.DeliveryMode,
		Headers: map[string]string{}, BinaryProperties: map[string][]byte{},
	}
	if !d.Timestamp.IsZero() {
		seconds := d.Timestamp.Unix()
		r.Timestamp = &seconds
	}
	for name, text := range r.texts() {
		if !utf8.ValidString(*text) {
			r.BinaryProperties[name], *text = []byte(*text), ""
		}
	}
	headers, body := wire.Unspill(d.Headers, d.Body)
	msg, _ := millrace.Marshaler{}.Unmarshal(d) // never fails
	evidence := evidenceOf(d, msg, "")
	if arrival := evidence.tellingArrival(); arrival != "" {
		headers = maps.Clone(headers)
		if headers == nil {
			headers = amqp.Table{}
		}
		headers[headerArrival] = arrival
	}
	typed := amqp.Table{}
	for key, value := range headers {
		if text, ok := value.(string); ok && utf8.ValidString(key) && utf8.ValidString(text) {
			r.Headers[key] = text
		} else {
			typed[key] = value
		}
	}
	if len(typed) > 0 {
		r.TypedHeaders = wire.Encode(typed)
	}
	if utf8.Valid(body) {
		r.Body = string(body)
	} else {
		r.BodyBase64 = body
	}
	return r
}

func (r *record) publishing() (p amqp.Publishing, err error) {
	switch {
	case r.Format == 0:
		return p, errors.New(`it is no exported dead letter: the field "millrace_dead_letter" is missing`)
	case r.Format != formatVersion:
		return p, fmt.Errorf("its format is %d, and this release reads %d: use a newer one", r.Format, formatVersion)
	case r.Body != "" && len(r.BodyBase64) > 0:
		return p, errors.New(`it has both "body" and "body_base64": keep one`)
	}
	for name, value := range r.BinaryProperties {
		text := r.texts()[name]
		if text == nil {
			return p, fmt.Errorf(`"binary_properties" has %.40q, which is no property`, name)
		}
		if *text != "" {
			return p, fmt.Errorf(`it has %q in "binary_properties" too: keep one`, name)
		}
		*text = string(value)
	}
	p = amqp.Publishing{
		MessageId: r.MessageID, CorrelationId: r.CorrelationID, ContentType: r.ContentType, ContentEncoding: r.ContentEncoding,
		ReplyTo: r.ReplyTo, Type: r.Type, AppId: r.AppID, Priority: r.Priority, DeliveryMode: r.DeliveryMode,
		Headers: amqp.Table{}, Body: append(r.BodyBase64, r.Body...),
	}
	if r.Timestamp != nil {
		p.Timestamp = time.Unix(*r.Timestamp, 0)
	}
	if r.TypedHeaders != "" {
		if p.Headers, err = wire.Decode(r.TypedHeaders); err != nil {
			return p, fmt.Errorf(`"typed_headers": %w`, err)
		}
	}
	for key, value := range r.Headers {
		if _, typed := p.Headers[key]; typed {
			return p, fmt.Errorf(`it has %.60q in both "headers" and "typed_headers": keep one`, key)
		}
		p.Headers[key] = value
	}
	r.setAside(p.Headers)
	return p, wire.Fit(&p, wire.DefaultFrameMax)
}
