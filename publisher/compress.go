package publisher

import (
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/wire"
)

// Compression says which bodies are compressed, and how. Upgrade the consumers first: they
// must be able to read the content encoding.
//
// A body is sent as it is if it would not shrink, has a content encoding already ("identity"
// will do), is a retry or a dead letter, or was given as a []byte to a job, an event or a call.
type Compression struct {
	// Encoding is "gzip", "deflate" or "zstd". Default: nothing is compressed.
	Encoding string

	// MinBytes is the size of the smallest body that is compressed. Default: 1,024.
	MinBytes int
}

// compress replaces the body of an entry that has been filled from msg.
func (e *entry) compress(c Compression, msg *message.Message) {
	p := &e.publishing
	if c.Encoding == "" || p.ContentEncoding != "" || p.Headers[millrace.HeaderWorkQueue] != nil || msg.Metadata[wire.MetadataVerbatim] != "" {
		return
	}
	e.size -= int64(len(p.Body))
	p.Body, p.ContentEncoding = codec.Compression(c).Apply(p.Body)
	if e.size += int64(len(p.Body)); p.ContentEncoding != "" {
		p.Headers[wire.HeaderCompressed] = "true"
	}
}

// compressReply goes by what the caller has said that it can read, not by the config.
func compressReply(request, reply *message.Message) {
	md := reply.Metadata
	md[wire.MetadataVerbatim] = "true"
	if md[millrace.MetadataContentEncoding] != "" || len(reply.Payload) > codec.DefaultLimit {
		return
	}
	body, encoding := codec.Compression{Encoding: request.Metadata[wire.HeaderAcceptEncoding]}.Apply(reply.Payload)
	if encoding != "" && md[millrace.MetadataArrived] == "" { // the marshaler would take a delivery's labels for outdated
		reply.Payload, md[millrace.MetadataContentEncoding] = body, encoding
	}
}
