package cause

import (
	"regexp"
	"strings"
	"testing"

	"github.com/millrace-go/millrace"
)

// The causes here were printed by the code of c26d1f6.
func TestReleasedCausesAreThoseOfTheFirstRelease(t *testing.T) {
	for want, f := range map[string]millrace.Failure{
		"60aeda9f77": {},
		"1ecd46f109": {Reason: "exhausted", Category: "unknown", Error: "gateway: unexpected status 503"},
		"7158bdd542": {Reason: "exhausted", Category: "timeout", Handler: "charge", Error: "GET /orders/17/items: -3 a@b.example deadbeef cus_NffrFeUfNVaHib"},
		"98137b8731": {Reason: "permanent", Error: "unknown addressee \"Zoë Berg\"\n\xff ½"},
		"3b7c665a20": {Reason: "permanent", Handler: strings.Repeat("é", 200), Error: strings.Repeat("größe 17 ", 200)},
		"a5a725c3d8": {Error: strings.Repeat("1234567890", 130) + " late"},
	} {
		if got := Released(f); got != want {
			t.Errorf("%.40q has %s, want %s", f.Error, got, want)
		}
	}
}

// The release found words with this expression, which is several times slower.
func FuzzReleasedPatternIsThatOfTheExpression(f *testing.F) {
	word := regexp.MustCompile(`-?[\pL\pN_]+(?:[-.:@+/][\pL\pN_]+)*`)
	for _, text := range []string{"", "--1 a--2 a-.b/3/ -é", "x:1:y. /a/7@b+\xff9", strings.Repeat("é1 é ", 400), strings.Repeat("a", 297) + " 12345"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		want := releasedClip(word.ReplaceAllStringFunc(releasedClip(text, 4*releasedMax), func(w string) string {
			parts := strings.Split(w, "/")
			for i, part := range parts {
				if releasedVariable(part) {
					parts[i] = "#"
				}
			}
			return strings.Join(parts, "/")
		}), releasedMax)
		if got := releasedPattern(text); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}
