package rpc

import (
	"bytes"
	"cmp"
	"encoding/json"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
)

// answer is what a reply says: a result, or else an error.
type answer struct {
	contentType string
	body        []byte
	err         *Error
}

// messageFor makes the reply to request.
func (a answer) messageFor(request *message.Message) *message.Message {
	msg := message.NewMessage(watermill.NewUUID(), a.body)
	md := msg.Metadata
	md[millrace.MetadataContentType] = a.contentType
	if e := a.err; e != nil {
		md[millrace.MetadataContentType], msg.Payload = errorBody(request, e)
		md[HeaderError], md[HeaderReason], md[HeaderCategory] = e.Message, string(e.Reason), string(e.Category)
		if e.Code != "" {
			md[HeaderCode] = string(e.Code)
		}
	}
	return msg
}

// errorBody is in the request's format if that can hold it, and else the message as text.
func errorBody(request *message.Message, e *Error) (contentType string, body []byte) {
	contentType = cmp.Or(request.Metadata[millrace.MetadataContentType], codec.JSONType)
	if codec.IsStructured(contentType) {
		if body, err := codec.Encode(contentType, map[string]*Error{"error": e}); err == nil {
			return contentType, body
		}
	}
	return "text/plain", []byte(e.Message)
}

// stored is a as dedup keeps it: the content type, a line break and the body. An error is one
// line of JSON, which a server that knows no codes takes for a lost reply and never for a result.
func (a answer) stored() []byte {
	if a.err != nil {
		line, _ := json.Marshal(a.err) // it has only strings
		return line
	}
	return append(append([]byte(a.contentType), '\n'), a.body...)
}

func storedAnswer(stored []byte) answer {
	if contentType, body, found := bytes.Cut(stored, []byte("\n")); found {
		return answer{contentType: string(contentType), body: body}
	}
	e := new(Error)
	if json.Unmarshal(stored, e) != nil {
		e = &Error{Reason: millrace.ReasonPermanent, Category: millrace.CategoryUnknown, Message: "the request ran before, and its reply is no longer stored"}
	}
	return answer{err: e}
}
