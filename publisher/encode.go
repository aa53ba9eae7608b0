package publisher

import (
	"cmp"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/wire"
)

// encode makes the message of a job or an event.
func encode[T any](id, contentType string, value T, metadata message.Metadata) (*message.Message, error) {
	contentType = cmp.Or(contentType, codec.JSONType)
	body, err := codec.Encode(contentType, value)
	if err != nil {
		return nil, err
	}
	msg := message.NewMessage(cmp.Or(id, watermill.NewUUID()), body)
	wire.CopyMetadata(msg.Metadata, metadata)
	msg.Metadata[millrace.MetadataContentType] = contentType
	delete(msg.Metadata, millrace.HeaderWorkQueue) // it is no copy of a delivery
	if _, raw := any(value).([]byte); raw {
		msg.Metadata[wire.MetadataVerbatim] = "true" // a handler of []byte does not decompress
	} else {
		delete(msg.Metadata, wire.MetadataVerbatim)
	}
	return msg, nil
}
