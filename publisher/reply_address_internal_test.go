package publisher

import "testing"

func TestASlashInADirectReplyAddressNamesNoExchange(t *testing.T) {
	if exchange, _, ok := splitReplyTo(directReplyPrefix + "g1h2/AA+.b/c=="); ok {
		t.Errorf("it names %q", exchange)
	}
}
