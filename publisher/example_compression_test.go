package publisher_test

import (
	"fmt"
	"log"
	"strings"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router/routertest"
)

func ExampleCompression() {
	kit := routertest.New() // in place of a broker
	defer kit.Close()
	conn := kit.Connection()
	pub, err := publisher.New(publisher.Config{Connection: conn, Compression: publisher.Compression{Encoding: "zstd"}})
	if err != nil {
		log.Fatal(err)
	}
	defer pub.Close()

	if err := pub.Publish("reports", message.NewMessage("1", []byte(strings.Repeat("row\n", 1000)))); err != nil {
		log.Fatal(err)
	}
	fmt.Println(kit.Published()[0].Message.Metadata[millrace.MetadataContentEncoding])
	// Output: zstd
}
