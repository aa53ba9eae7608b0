package middleware_test

import (
	"strconv"
	"testing"

	"github.com/millrace-go/millrace/middleware"
)

// BenchmarkStack is the cost of a 1 KiB message that succeeds, unmarshalling included.
func BenchmarkStack(b *testing.B) {
	for _, name := range []string{"default", "dedup and breaker"} {
		b.Run(name, func(b *testing.B) {
			config := newWorld(b).config
			if name != "default" {
				config.Dedup, config.Breaker = &middleware.DedupConfig{}, &middleware.BreakerConfig{}
			}
			stack, err := middleware.Stack(config)
			must(b, err)
			handle, d := chain(returning(nil), stack...), order("")
			d.Body = make([]byte, 1024)
			b.ReportAllocs()
			for n := 0; b.Loop(); n++ {
				d.MessageId = strconv.Itoa(n)
				if _, err := handle(read(d)); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
