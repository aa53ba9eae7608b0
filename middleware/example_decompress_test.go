package middleware_test

import (
	"fmt"
	"log"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
)

func ExampleDecompress() {
	handle := middleware.Decompress(func(msg *message.Message) ([]*message.Message, error) {
		fmt.Printf("%s\n", msg.Payload)
		return nil, nil
	})

	msg := message.NewMessage("1", []byte("\xcb\x48\xcd\xc9\xc9\x07\x00"))
	msg.Metadata.Set(millrace.MetadataContentEncoding, "deflate")
	if _, err := handle(msg); err != nil {
		log.Fatal(err)
	}
	// Output: hello
}
