package choose_test

import (
	"testing"

	"github.com/millrace-go/millrace/internal/choose"
)

// BenchmarkALetterThatDoesNotMatch is the worst case, in which every spelling is tried.
func BenchmarkALetterThatDoesNotMatch(b *testing.B) {
	l := letter("order-17", "aaaa000000000000", "orders")
	l.Error = `saving order 17: Post "https://pay.example.com/v1/charges": dial tcp 10.0.0.7:443: connect: connection refused`
	l.Message.Payload = []byte(`{"order":17,"customer":"ann","lines":[{"sku":"a-1","count":2},{"sku":"b-2","count":1}]}`)
	for name, terms := range map[string]choose.Terms{
		"reason": {Reasons: []string{"crash"}}, "error": {Error: "timed out"}, "pattern": {Error: "order # timed out"}, "cause": {Cause: "0123456789"},
		"id": {IDs: []string{"bbbb000000000000"}}, "body": {Body: "sku-9"}, "header": {Headers: []string{"tenant=globex"}}, "since": {Since: "5m"},
	} {
		b.Run(name, func(b *testing.B) {
			c, err := choose.New(queue(b, ""), terms, now)
			if err != nil {
				b.Fatal(err)
			}
			for b.Loop() {
				c.Filter.Match(l)
			}
		})
	}
}
