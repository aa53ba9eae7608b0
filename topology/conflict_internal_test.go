package topology

import (
	"strconv"
	"strings"
	"testing"
)

const inequivalent = "PRECONDITION_FAILED - inequivalent arg "

var conflictTexts = map[string]*ConflictError{
	inequivalent + "'x-message-ttl' for queue 'q' in vhost '/': received '5000' but current is '1000'": {
		Argument: "x-message-ttl", Wanted: `"5000"`, Existing: `"1000"`,
	},
	inequivalent + "'x-max-length' for queue 'q' in vhost '/': received none but current is the value '5' of type 'long'": {
		Argument: "x-max-length", Wanted: "none", Existing: `"5"`,
	},
	inequivalent + "'x-dead-letter-exchange' for queue 'it's' in vhost '/': received the value '' of type 'longstr' but current is none": {
		Argument: "x-dead-letter-exchange", Wanted: `""`, Existing: "none",
	},
	inequivalent + "'type' for exchange 'e' in vhost '/': received 'topic' but current is 'dir...": {Argument: "type", Wanted: `"topic"`},
	inequivalent + "'durable' for queue 'a-long-na...":                                             {Argument: "durable"},
	"PRECONDITION_FAILED - invalid arg 'x-max-priority' for queue 'q' in vhost '/'":                nil,
	"": nil,
}

func TestTheBrokersConflictTextIsUnderstood(t *testing.T) {
	for text, want := range conflictTexts {
		got := parseConflict(text)
		if (got == nil) != (want == nil) || (got != nil && *got != *want) {
			t.Errorf("%s:\n got %#v\nwant %#v", text, got, want)
		}
	}
}

func FuzzParseConflictInventsNothing(f *testing.F) {
	for text := range conflictTexts {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		conflict := parseConflict(text)
		if conflict == nil {
			return
		}
		if conflict.Argument == "" || !strings.Contains(text, "'"+conflict.Argument+"'") {
			t.Errorf("argument %q is not in the text", conflict.Argument)
		}
		for _, value := range []string{conflict.Wanted, conflict.Existing} {
			if value == "" || value == "none" {
				continue
			}
			if plain, err := strconv.Unquote(value); err != nil || !strings.Contains(text, "'"+plain+"'") {
				t.Errorf("value %s is not in the text", value)
			}
		}
	})
}
