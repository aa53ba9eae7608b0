package address_test

import (
	"net/url"
	"slices"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/address"
)

func TestAddressesAreReadAsPeopleTypeThem(t *testing.T) {
	one, two := []string{"amqp://u:p@a:1/v"}, []string{"amqp://u:p@a:1/v", "amqp://u:p@b:2/v"}
	for text, want := range map[string][]string{
		"amqp://u:p@a:1/v\n":                       one,
		"\uFEFFamqp://u:p@a:1/v\r\n":               one,
		" \tAMQP://u:p@a:1/v\u00A0":                one,
		"amqp://u:p@a:1/v,":                        one,
		"amqp://u:p@a:1/v,amqp://u:p@b:2/v":        two,
		"amqp://u:p@a:1/v , amqp://u:p@b:2/v":      two,
		"amqp://u:p@a:1/v;amqp://u:p@b:2/v":        two,
		"amqp://u:p@a:1/v\r\namqp://u:p@b:2/v\r\n": two,
		"amqp://u:p@a:1,b:2/v":                     two,
		"amqp://u:p@a:1, b:2/v":                    two,
		"amqps://[::1]:1,b?heartbeat=3":            {"amqps://[::1]:1?heartbeat=3", "amqps://b?heartbeat=3"},
		"amqp://u:p,q@a,b":                         {"amqp://u:p,q@a", "amqp://u:p,q@b"},
		"amqp://a/one,two":                         {"amqp://a/one,two"},
		"amqp://u@a/%2F":                           {"amqp://u@a/%2F"},
	} {
		if got := address.Nodes([]string{text}); !slices.Equal(got, want) {
			t.Errorf("%q is read as %q", text, got)
		}
	}
}

func TestAStrictURLKeepsItsMeaning(t *testing.T) {
	for _, text := range []string{
		"amqp://", "amqp:///", "amqp:///v", "amqp://:5673", "amqp://u:p@", "amqp://u:p@/v", "amqp://:@h", "amqp://@h", "amqp://h//", "amqp://h:/a/b",
		"amqp://me@example.com:p@ss:+@my_host./a%40b", "amqp://[fe80::1%25eth0]:1", "amqp://?heartbeat=1", "amqp://////v",
	} {
		want, _ := amqp.ParseURI(text)
		nodes, err := address.Parse(text)
		if err != nil {
			t.Errorf("%q %v", text, err)
		} else if got, err := amqp.ParseURI(nodes[0].String()); err != nil || got.String() != want.String() {
			t.Errorf("%q is read as %q: %v", text, nodes[0], err)
		}
	}
}

func TestARefusalNamesTheMistakeAndNoPassword(t *testing.T) {
	for text, want := range map[string]string{
		" \n":                           "is empty",
		"host:5672":                     "amqp://",
		"u:SECRET@a:5672,b:5672":        "amqp://",
		"AMQP_URL=amqp://u:SECRET@host": "does not begin",
		`"amqp://u:SECRET@host"`:        "quotes",
		"'amqp://u:SECRET@host'":        "quotes",
		"https://u:SECRET@host:15671/":  "management",
		"amqp://u:SECRET\n@host":        "line break",
		"amqp://u:SECRET":               "host or port",
		"amqp://u:SECRET@a;b":           "host or port",
		"amqp://u:SECRET@a,,b":          "host or port",
		"amqp://u:SECRET@${HOST}":       "host or port",
		"amqp://u:SECRET@a:0":           "host or port",
		"amqp://u:SECRET@a:1/v,b:2/v":   "after its vhost",
		"amqp://u:SECRET@host/a b":      "%20",
		"amqp://u:SECRET@host/a@b":      "%40",
		"amqp://u:1,amqp://SECRET@host": "where the password ends",
	} {
		if _, err := address.Parse(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

// passwordOf returns what the broker would be given.
func passwordOf(typed string) (string, bool) {
	nodes, err := address.Parse("amqp://u:" + typed + "@host/")
	if err != nil {
		return "", false
	}
	uri, err := amqp.ParseURI(nodes[0].String())
	return uri.Password, err == nil
}

// The cases are those that docs/connections.md lists.
func TestAPasswordNeedsEncodingOnlyWhereItIsAmbiguous(t *testing.T) {
	refused := map[string]string{"a_z": "", "a_": "", "_z": "/?#", "12_z": "/?#", "a@b_z": "/?#", "a_b@z": ""}
	for pattern, want := range refused {
		var got string
		for _, r := range " !\"#$%&'()*+,-./:;<=>?@[\\]^_`{|}~é€" {
			typed := strings.Replace(pattern, "_", string(r), 1)
			if password, ok := passwordOf(typed); !ok {
				got += string(r)
			} else if password != typed {
				t.Errorf("%q is read as %q", typed, password)
			}
			if password, _ := passwordOf(strings.TrimPrefix(url.UserPassword("", typed).String(), ":")); password != typed {
				t.Errorf("encoded, %q is read as %q", typed, password)
			}
		}
		if len(got) != len(want) || strings.Trim(got, want) != "" {
			t.Errorf("in %s, %q are refused, want %q", pattern, got, want)
		}
	}
	if password, _ := passwordOf("a%41^"); password != "aA^" {
		t.Errorf("an escape is read as %q", password)
	}
	if password, ok := passwordOf("a%41%z"); ok {
		t.Errorf("a password that is partly encoded is read as %q", password)
	}
}
