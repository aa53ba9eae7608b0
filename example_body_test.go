package millrace_test

import (
	"bytes"
	"compress/gzip"
	"encoding/xml"
	"fmt"
	"log"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router"
)

func ExampleRegisterCodec() {
	err := millrace.RegisterCodec("application/xml", millrace.Codec{Marshal: xml.Marshal, Unmarshal: xml.Unmarshal})
	if err != nil {
		log.Fatal(err)
	}

	handle := router.Typed(func(_ *message.Message, order struct{ ID int }) error {
		fmt.Println("order", order.ID)
		return nil
	})
	msg := message.NewMessage("1", []byte("<order><ID>7</ID></order>"))
	msg.Metadata.Set(millrace.MetadataContentType, "application/xml")
	if err := handle(msg); err != nil {
		log.Fatal(err)
	}
	// Output: order 7
}

func ExampleBody() {
	handle := func(msg *message.Message) error {
		body, err := millrace.Body(msg)
		if err != nil {
			return err // it is parked as malformed
		}
		fmt.Printf("%s\n", body)
		return nil
	}

	var compressed bytes.Buffer
	w := gzip.NewWriter(&compressed)
	_, _ = w.Write([]byte("hello"))
	_ = w.Close()
	msg := message.NewMessage("1", compressed.Bytes())
	msg.Metadata.Set(millrace.MetadataContentEncoding, "gzip")
	if err := handle(msg); err != nil {
		log.Fatal(err)
	}
	// Output: hello
}
