package match_test

import (
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"
	"pgregory.net/rapid"

	"github.com/millrace-go/millrace/internal/match"
)

type example struct {
	typed, text string
	want        bool
}

func check(t *testing.T, matches func(typed, text string) bool, examples []example) {
	t.Helper()
	for _, e := range examples {
		if got := matches(e.typed, e.text); got != e.want {
			t.Errorf("%q in %q: %v", e.typed, e.text, got)
		}
	}
}

func TestAnErrorIsFoundHoweverItWasPasted(t *testing.T) {
	check(t, match.Error, []example{
		{"TIMED OUT", "order 17 timed out", true},
		{"  timed out\n", "order 17 timed out", true},
		{`"timed out"`, "order 17 timed out", true},
		{"“timed out”", "order 17 timed out", true},
		{`'EOF'`, "EOF", true},
		{"order # timed out", "order 17 timed out", true},
		{`"order # timed out" `, "order 17 timed out", true},
		{"order # ti…", "order 17 timed out", true},
		{"order 17 ti…", "order 17 timed out", true},
		{"order 17 ti...", "order 17 timed out", true},
		{`first\n\tsecond \x1b`, "first\n\tsecond \x1b[0m", true},
		{`C:\new\nfile`, "C:\\new\nfile", true},
		{`C:\\temp\\a`, `C:\temp\a`, true},
		{`order #\nfailed`, "order 17\nfailed", true},
		{"first second", "first\n   second", true},
		{`user \"ann\"`, `user "ann" is locked`, true},
		{"issue #4", "see issue #4", true},

		{"order 1 ", "order 17 timed out", false},
		{`"id"`, "invalid order", false},
		{"order # failed", "order 17 timed out", false},
		{"…", "order 17 timed out", false},
		{"...", "order 17 timed out", false},
		{`""`, "order 17 timed out", false},
		{`\n`, "order 17 timed out", false},
	})
}

func TestACauseInWordsIsAWholeError(t *testing.T) {
	check(t, match.WholeError, []example{
		{"order # timed out", "order 17 timed out", true},
		{" Order 17 timed out ", "order 17 timed out", true},
		{`"order # timed out"`, "order 17 timed out", true},
		{"order # tim…", "order 17 timed out", true},
		{"timed out", "order 17 timed out", false},
		{"order # timed out", "order 17 timed out again", false},
		{"exit status 1", "exit status 137", false},
		{"order #", "order 17 timed out", false},
	})
}

func TestABodyIsFoundWhateverItsSpacingAndEscapes(t *testing.T) {
	check(t, match.Body, []example{
		{`"id": 17`, `{"id":17}`, true},
		{`"id":17,"a"`, "{\n  \"id\" : 17,\n  \"a\": 1}", true},
		{"RENÉ", `{"name":"Ren\u00e9"}`, true},
		{`Ren\u00e9`, `{"name":"René"}`, true},
		{"😀", `"\ud83d\ude00"`, true},
		{"a/b<c", `"a\/b\u003cc"`, true},
		{`"id":17`, `{"inner":"{\"id\":17}"}`, true},
		{"ann lee", `"annlee"`, false},
		{`"id":17 `, `{"id":170}`, false},
		{`"id":18`, `{"id":17}`, false},
	})
}

func TestAHeaderIsFoundByWholeWords(t *testing.T) {
	msg := message.NewMessage("u-1", nil)
	msg.Metadata = message.Metadata{
		"Tenant": "acme-eu", "seq": "17", "_amqp_correlation_id": "c=9", "NServiceBus.EnclosedMessageTypes": "Sales.OrderPlaced, Sales", "empty": "",
	}
	for typed, want := range map[string]bool{
		"tenant": true, "TENANT=ACME-EU": true, "tenant: acme-eu": true, ` "tenant = acme-eu" `: true, "tenant=acme*": true, "empty": true,
		"correlation-id=c=9": true, "CorrelationId": true, "_amqp_correlation_id: c=9": true, "nservicebus.enclosedmessagetypes=OrderPlaced": true,
		"_watermill_message_uuid=u-1": true, "seq=*7": true,
		"tenant=acme": false, "seq=1": false, "seq=7": false, "ten": false, "seq=**": false, "seq=": false,
	} {
		if got := match.ParseHeader(typed).In(msg); got != want {
			t.Errorf("%q: %v", typed, got)
		}
	}
}

func TestOnlyACloseWordIsOffered(t *testing.T) {
	for typed, want := range map[string]string{
		"exhausetd": "exhausted", "exausted": "exhausted", "PERMANINT": "permanent", "perm": "permanent", "timeout": "consumer_timeout",
		"crashed": "crash", "max-length": "", "fraud": "", "x": "",
	} {
		if got := match.Nearest(typed, match.Reasons); got != want {
			t.Errorf("%q: %q, want %q", typed, got, want)
		}
	}
}

func TestANumberIsNotTakenForTheStartOfARef(t *testing.T) {
	for typed, want := range map[string]string{"1234567": "", "3f2a9": "", " 3F2A9C… ": "3f2a9c", "12345678": "12345678", "order-17": "", "3f2a9c0d51e6b7840": ""} {
		if got := match.RefStart(typed); got != want {
			t.Errorf("%q: %q, want %q", typed, got, want)
		}
	}
}

func TestAnyTextIsFoundInItselfWhenPadded(t *testing.T) {
	pieces := rapid.SampledFrom([]string{`\`, `\u`, `\ud83d`, `\x`, "00e9", `"`, " ", "\n", ":", "{", "#", "…", "\xff", "É", "*", "a"})
	rapid.Check(t, func(t *rapid.T) {
		text := "a"
		for _, piece := range rapid.SliceOf(pieces).Draw(t, "pieces") {
			text += piece
		}
		if text += "z"; !match.Error(" "+text+" ", text) || !match.Body(" "+text+" ", text) || !match.WholeError(" "+text+" ", text) {
			t.Fatalf("%q", text)
		}
	})
}

func TestANumberGoesOnOnlyWhereThatMayBeMeant(t *testing.T) {
	check(t, match.Error, []example{
		{"ffmpeg: exit status 1", "ffmpeg: exit status 137", false},
		{"exit status 1", "job 7: ffmpeg: exit status 137: killed", false},
		{"3 rows were refused", "13 rows were refused", false},
		{"no such account 17", "no such account 170", false},
		{"ffmpeg: exit status 1", "ffmpeg: exit status 1", true},
		{"exit status 1", "exit status 137, then exit status 1", true},
		{"upstream gave status 5", "upstream gave status 503", true},
		{"order 17", "order 170 timed out", true},
	})
}
