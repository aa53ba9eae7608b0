package wire_test

import (
	"testing"
	"time"

	"github.com/millrace-go/millrace/internal/wire"
)

func TestTimesAreReadAsPeopleAndToolsWriteThem(t *testing.T) {
	for fraction, texts := range map[time.Duration][]string{
		0: {
			"2030-01-02 03:04:05", "2030/1/2 3:04:05 UTC", "2030-01-02t03:04:05z", "20300102T030405Z", "Wed, 02 Jan 2030 03:04:05 GMT", "1893553445",
			"Wed, 2 Jan 2030 04:04:05 +0100", "Wed Jan  2 03:04:05 UTC 2030", "2030-01-02T04:04:05+01:00[Europe/Paris]", " 2030-01-01 22:04:05-05 ",
		},
		250 * time.Millisecond: {
			"2030-01-02 03:04:05.250Z", "2030-01-02T08:34:05.25+0530", "2030-01-02 03:04:05:250000 Z", "2030-01-02T03:04:05.2500000Z", "2030-01-02 03:04:05,250",
			"2030-01-02 04:04:05.25 +0100 CET m=+0.1", "1893553445250", "1893553445.25", "1893553445250000000",
		},
	} {
		for _, text := range texts {
			if got := wire.ParseTime(text); !got.Equal(time.Date(2030, 1, 2, 3, 4, 5, int(fraction), time.UTC)) {
				t.Errorf("%q: %v", text, got)
			}
		}
	}
	for _, text := range []string{"", "01/02/2030 03:04", "2030-01-02 03:04:05 CST", "2030-01-02 03:04:05 PM", "2030-13-02", "17", "20300102030405", "-893553445"} {
		if got := wire.ParseTime(text); !got.IsZero() {
			t.Errorf("%q was guessed: %v", text, got)
		}
	}
}

func TestDecodeRefusesWhatItWouldChange(t *testing.T) {
	for _, text := range []string{`{"a"I"99999999999"}`, `{"a"B"-1"}`, `{"a"S"1""a"S"2"}`} {
		if table, err := wire.Decode(text); err == nil {
			t.Errorf("%s: %v", text, table)
		}
	}
}
