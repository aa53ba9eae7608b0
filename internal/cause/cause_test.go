package cause_test

import (
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/cause"
	"github.com/millrace-go/millrace/internal/wire"
)

func of(text string) cause.Cause { return cause.Of(millrace.Failure{Error: text}) }

func TestPatternsReadLikeTheirErrors(t *testing.T) {
	for text, want := range map[string]string{
		`unknown recipient "Ida Berg"`:                                 `unknown recipient #`,
		`Error 1062 (23000): Duplicate entry 'Ida' for key 'a.name'`:   `Error 1062 (23000): Duplicate entry # for key 'a.name'`,
		`dead-lettered by the broker: delivery_limit`:                  `dead-lettered by the broker: delivery_limit`,
		`dial tcp [fd00::1]:6379: i/o timeout`:                         `dial tcp #: i/o timeout`,
		`GET /api/v1/orders/17/items: status 503 after 1.5s`:           `GET /api/v1/orders/#: status 503 after #`,
		`call: {"id":7,"error":{"message":"no order 7","code":"E12"}}`: `call: {error: {code: E12, message: no order #}}`,
		"import: row 1: no price\nrow 2: no price\nrow 3: no name":     `import: row #: no price; row #: no name`,
		`job failed with "lookup a.example: no such host"`:             `job failed with "lookup #: no such host"`,
	} {
		if got := of(text).Pattern; got != want {
			t.Errorf("%s\n got %s\nwant %s", text, got, want)
		}
	}
}

func TestReasonCategoryAndHandlerTellCausesApart(t *testing.T) {
	seen := map[string]bool{}
	for _, f := range []millrace.Failure{{}, {Reason: "a"}, {Category: "a"}, {Handler: "a"}, {Error: "a"}, {Reason: "a", Category: "a"}, {Reason: "aa"}} {
		id := cause.Of(f).ID
		if seen[id] {
			t.Errorf("%+v has the cause of another", f)
		}
		seen[id] = true
	}
}

func TestLongErrorsThatDifferLateAreApartAndLookIt(t *testing.T) {
	var wrapped strings.Builder
	for i := range 150 {
		fmt.Fprintf(&wrapped, "%s step %d: ", []string{"load", "check", "save"}[i%3], i)
	}
	a, b := of(wrapped.String()+"connection refused"), of(wrapped.String()+"permission denied")
	if a.ID == b.ID || !strings.HasSuffix(a.Pattern, "connection refused") || len(a.Pattern) > 300 {
		t.Errorf("%+v\n%+v", a, b)
	}
}

func TestAListThatWasCutAnywhereIsWithTheShortOnes(t *testing.T) {
	for _, format := range []string{"row %d: the price is missing\n", "sku %d is unknown; ", "%d, "} {
		want := of("import 1: " + fmt.Sprintf(format, 1))
		for shift := range 40 {
			var text strings.Builder
			text.WriteString("import " + strings.Repeat("1", shift+1) + ": ")
			for i := range 2000 {
				fmt.Fprintf(&text, format, i+1000)
			}
			if got := of(wire.Clip(text.String(), 4096)); got != want {
				t.Fatalf("got %+v, want %+v", got, want)
			}
		}
	}
}

func TestPastedPatternsMatch(t *testing.T) {
	const text = "convert \"a.png\" for user ann: 1 frame lost:\nexit status 137"
	for pasted, want := range map[string]bool{
		`convert # for user #: # frame lost: exit status 137`:  true,
		`convert # for user #: # frames lost: exit status 137`: true,
		`CONVERT # for us…`:                                     true,
		`convert # f…status 137`:                                true,
		`convert "a.png" for user ann: # frame lost:\nexit st…`: true, // as the first release printed it
		`# frame lost: exit status 1`:                           false,
		`convert # for tenant #`:                                false,
		`…`:                                                     false,
	} {
		if cause.Matches(pasted, text) != want {
			t.Errorf("%s: want %v", pasted, want)
		}
	}
}

// awkward are texts that would take quadratic time or deep recursion, if repeated.
var awkward = []string{
	"(", "[{", `{"error":`, `"{"`, `' `, " 'a", "“", "<a>", "<", "a, ", "a; b", "a:", "-", "a=", `\"`, `error: "`, "1 ", "A", "Aa ",
	"/a ", "a?", "a://", "x.go:1\n", "\n", "a'", "::", "aaaaaaaaaaaaaaaaaaaaa=", "a|", "é", "订1", `{a:`, "#1 ", "a.",
}

func FuzzCauseIsBoundedAndItsPatternFindsItsError(f *testing.F) {
	for _, s := range readSamples(f, labelledFiles(f)...) {
		f.Add(s.text, "")
	}
	for _, text := range awkward {
		f.Add(strings.Repeat(text, 400), strings.Repeat(text, 400))
	}
	f.Add("panic: 1", goStack("main.f(0x1)", "/a/b.go:1"))
	f.Fuzz(func(t *testing.T, text, stack string) {
		c := cause.Of(millrace.Failure{Error: text, Stack: stack})
		if len(c.ID) != 10 || len(c.Pattern) > 300 || len(c.Site) > 300 || !utf8.ValidString(c.Pattern+" "+c.Site) {
			t.Errorf("%+v", c)
		}
		// A backslash may be read as one of the command's escapes.
		if strings.Contains(c.Pattern, "#") && !strings.Contains(c.Pattern, `\`) && !cause.Matches(c.Pattern, text) {
			t.Errorf("%q does not match", c.Pattern)
		}
	})
}

func BenchmarkLabelled(b *testing.B) {
	samples := readSamples(b, labelledFiles(b)...)
	for name, causeOf := range map[string]func(millrace.Failure) string{"today": today, "released": cause.Released} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				causeOf(millrace.Failure{Error: samples[i%len(samples)].text})
			}
		})
	}
}

// The rate at the two sizes is about the same if the work is linear.
func BenchmarkAwkward(b *testing.B) {
	for _, piece := range awkward {
		for _, size := range []int{4 << 10, 64 << 10} {
			b.Run(fmt.Sprintf("%q/%d", piece, size), func(b *testing.B) {
				text := strings.Repeat(piece, size/len(piece))
				b.SetBytes(int64(len(text)))
				for b.Loop() {
					of(text)
				}
			})
		}
	}
}
