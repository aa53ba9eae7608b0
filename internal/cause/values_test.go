package cause_test

import (
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/cause"
)

// values makes up what varies in errors, the same in every run.
type values struct{ *rand.Rand }

func (v values) of(alphabet string, n int) string {
	text := make([]byte, n)
	for i := range text {
		text[i] = alphabet[v.IntN(len(alphabet))]
	}
	return string(text)
}

func (v values) pick(choices string) string {
	list := strings.Split(choices, "|")
	return list[v.IntN(len(list))]
}

func (v values) list(separator string, item func() string) string {
	items := make([]string, 1+v.IntN(6))
	for i := range items {
		items[i] = item()
	}
	return strings.Join(items, separator)
}

func (v values) make(kind string) string {
	const (
		lower  = "abcdefghijklmnopqrstuvwxyz"
		upper  = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
		digits = "0123456789"
		hex    = digits + "abcdef"
	)
	at := time.Unix(v.Int64N(2e9), 0).In(time.FixedZone(v.pick("UTC|CET|PST|JST"), 3600*v.IntN(3)))
	switch kind {
	case "n":
		return fmt.Sprint(v.IntN(700))
	case "id":
		return v.of(lower+upper+digits, 14)
	case "hex":
		return v.of(hex, 8+v.IntN(9))
	case "uuid":
		return strings.Join([]string{v.of(hex, 8), v.of(hex, 4), v.of(hex, 4), v.of(hex, 4), v.of(hex, 12)}, "-")
	case "REF":
		return v.of(upper+digits, 8)
	case "base64":
		return base64.StdEncoding.EncodeToString([]byte(v.of(lower+digits+"~?>\xff\xfb", 28+v.IntN(3))))
	case "user":
		return v.pick("ann|bob|mark|grace|ahmed|jared|will.i|max|o.lind|root|svc_mail|dev-2|florence|james|chris|j_doe|rose|al")
	case "name":
		return v.pick("Ann|Will|May|Mark|José|Zoë|Li|Jean-Luc|Grace|Bill|April|Max|Xavi") + " " + v.pick("Lee|O'Neil|Park|van Dijk|Müller|Qi|Page|McKay|Long|Ames|Price|Day")
	case "text":
		return v.pick("|a|Not Sure|error|it's late|failed twice|No Name|404|null|a: b|50% off|(none|x]|say no|Timeout Ltd|s3|{}")
	case "email":
		return v.make("user") + v.pick("|+x") + "@" + v.pick("example.org|mail.example.co.uk|a-b.dev")
	case "host":
		return v.pick("db|cache|api|error|billing") + v.pick(".internal|-1|-a.prod.svc.cluster.local|.example.com|7.eu.acme.systems|.acme.museum")
	case "addr":
		return v.pick("10.0.0."+v.make("n")+"|[fd00::"+v.of(hex, 3)+"]|[::1]|localhost|redis|[abcd:ef::a]|"+v.make("host")) + ":" + v.pick("443|5432|80")
	case "path":
		return v.pick("/|./|../|~/|data/|/var/lib/|C:\\") + v.make("user") + v.pick("|/a.txt|/x y.pdf|/report (2).pdf|/.env|/error|/été.png|/a,b.csv")
	case "url":
		return v.pick("http|https") + "://" + v.make("addr") + v.pick("|/|/a/b?c=d&e=f|/users/"+v.make("email")+"|/a_(b)|/x#y")
	case "time":
		return at.Format(v.pick(time.RFC3339 + "|" + time.RFC1123 + "|" + time.UnixDate + "|" + time.RFC850 + "|January 2, 2006|2 Jan 2006 3:04 PM|2006-01-02 15:04:05 -0700 MST"))
	case "duration":
		return v.pick(time.Duration(v.Int64N(1e13)>>v.IntN(40)).String() + "|1 second|" + v.make("n") + " minutes|3 days")
	case "size":
		return v.make("n") + v.pick("|.5") + v.pick("| ") + v.pick("B|kB|MiB|GB|bytes")
	case "ns":
		return v.list(", ", func() string { return v.make("n") })
	case "users":
		return v.list(v.pick(" |, "), func() string { return v.make("user") })
	case "quoted":
		return v.list(", ", func() string { return fmt.Sprintf("%q", v.make("name")) })
	case "rows":
		return v.list("\n", func() string { return "row " + v.make("n") + ": no such sku " + v.make("REF") })
	}
	panic("no such kind of value: " + kind)
}

// A rule that misreads one value in a hundred splits a real group, and a labelled
// set is too small to show that.
func TestAnyValueInOnePlaceGivesOneCause(t *testing.T) {
	t.Parallel()
	v := values{rand.New(rand.NewPCG(1, 2))}
	for _, template := range []string{
		`order ‹n› not found`, `order ‹n›: payment failed`, `item ‹n› failed`, `invalid quantity: ‹n›`, `line ‹n›: bad price`, `‹n› rows were rejected`,
		`expected ‹n›, got ‹n›`, `query returned ‹n› rows`, `batch ‹n› returned ‹n› results`, `retry ‹n› of ‹n› failed`, `api: too many items: ‹n›`,
		`request ‹n› timed out`, `import failed: ‹n› records are invalid`, `partition ‹n› offset ‹n›: out of range`, `error: ‹n› items left`, `limit (‹n›) reached`,
		`status 503 for order ‹n›`, `webhook: unknown account: ‹n›`, `stock for ‹REF› is short: ‹n› available`, `job ‹n› error: boom`, `parse error at ‹n›:‹n›`,
		`no such customer: cus_‹id›`, `charge ch_‹id› was refunded`, `lost ‹id› on the way`, `commit ‹hex› is gone`, `trace ‹uuid›: late`, `booking ‹REF› is void`,
		`RequestID: ‹REF›, HostID: ‹base64›, api error`, `bad signature ‹base64›`, `key "user:‹id›" is gone`,
		`user ‹user› not found`, `login failed for user ‹user›`, `denied user=‹user› role=‹user›`, `unknown tenant: ‹user›`, `no mailbox for ‹name›`,
		`customer ‹name› has no address`, `name=‹name› age=‹n›: too young`, `unknown recipient "‹text›"`, `Duplicate entry '‹text›' for key 'a.b'`,
		`invalid note: "‹text›"`, `product "‹text›" not found`, `no flavour "‹text›" here`, `Duplicate entry '‹name›' for key 'a.b'`, `rejected (‹name›): late`,
		`bounce from ‹email›: full`, `550 <‹email›>: unknown`, `lookup ‹host›: no such host`, `cannot reach ‹host›: down`, `dial tcp ‹addr›: i/o timeout`,
		`read tcp ‹addr›->‹addr›: reset`, `open ‹path›: permission denied`, `Get "‹url›": EOF`, `fetch ‹url›: status 500`, `fetch (‹url›) failed`,
		`expired on ‹time›, renew it`, `timed out after ‹duration›`, `body of ‹size› exceeds ‹size›`, `orders ‹ns› are late`, `no such ids [‹ns›]`,
		`cannot notify [‹users›]`, `unknown people ‹quoted›`, `import: ‹rows›`,
	} {
		patterns := map[string]string{}
		for range 300 {
			var text strings.Builder
			for i, part := range strings.FieldsFunc(" "+template, func(r rune) bool { return r == '‹' || r == '›' }) {
				if i%2 == 1 {
					part = v.make(part)
				}
				text.WriteString(part)
			}
			c := cause.Of(millrace.Failure{Error: text.String()})
			patterns[c.ID] = c.Pattern
		}
		if len(patterns) != 1 {
			var some []string
			for _, p := range patterns {
				some = append(some, p)
			}
			t.Errorf("%s has %d causes: %q", template, len(patterns), some[:min(len(some), 7)])
		}
	}
}
