package millrace_test

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
)

func connectionTo(urls ...string) millrace.Connection { return millrace.Connection{URLs: urls} }

func TestUsualURLsAreValid(t *testing.T) {
	for _, raw := range []string{
		"amqp://localhost", "amqp://u:p%2F%40@[::1]:5672/%2F", "amqp://me@example.com:p@ss@host/vhost",
		"amqps://host/a%40b?cacertfile=/ca.pem&heartbeat=10&auth_mechanism=external",
	} {
		if err := connectionTo(raw).Validate(); err != nil {
			t.Errorf("%s: %v", raw, err)
		}
	}
}

func TestWrongSettingIsNamed(t *testing.T) {
	urls := []string{"amqp://localhost"}
	for _, c := range []struct {
		want string
		conn millrace.Connection
	}{
		{"URLs is empty", millrace.Connection{}},
		{"URLs[0] is empty", connectionTo("")},
		{"URLs[1]", connectionTo(urls[0], "localhost:5672")},
		{"URLs[0]", connectionTo("amqp://localhost:65536")},
		{"URLs[0]", connectionTo("amqp://localhost/" + strings.Repeat("v", 256))},
		{"amqps://", connectionTo("amqp://localhost/?cacertfile=/ca.pem")},
		{"amqps://", millrace.Connection{URLs: urls, TLS: &tls.Config{}}},
		{"Heartbeat", millrace.Connection{URLs: urls, Heartbeat: 10}},
		{"ConnectTimeout", millrace.Connection{URLs: urls, ConnectTimeout: -1}},
		{"Backoff", millrace.Connection{URLs: urls, Reconnect: millrace.Reconnect{Backoff: 9}}},
		{"Max below Min", millrace.Connection{URLs: urls, Reconnect: millrace.Reconnect{Min: time.Minute, Max: time.Second}}},
	} {
		if err := c.conn.Validate(); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func everyPrintedForm(c millrace.Connection) string {
	var out strings.Builder
	fmt.Fprintf(&out, "%v %+v %#v %s %+v %v", c, &c, c, c, struct{ C millrace.Connection }{c}, c.Validate())
	slog.New(slog.NewJSONHandler(&out, nil)).Info("", "c", c)
	return out.String()
}

func TestNoPartOfAPasswordIsShownHoweverItIsMistyped(t *testing.T) {
	for _, raw := range []string{
		"amqp://u:SECRET@host/", "amqp://u:SECRET", "amqp://u:1/SECRET@host", "amqp://u:1?SECRET@host", "amqp://u:1#SECRET@host",
		"amqp://u:a@SECRET/b@host", "amqp://u:a@SECRET?b@host", "amqp://u:%SECRET@host", "u:SECRET@host", "amqp:/u:SECRET@host",
		"amqp://u:p@one,amqp://u:SECRET@two", "amqp://u:SECRET@host\n", "amqp://host/?password=SECRET",
	} {
		if shown := everyPrintedForm(connectionTo(raw)); strings.Contains(shown, "SECRET") {
			t.Errorf("%q shows as %.80s", raw, shown)
		}
	}
}

// FuzzConnectionURL checks that what is shown never depends on the password.
func FuzzConnectionURL(f *testing.F) {
	f.Add("p@ss/word?#")
	f.Add("5672")
	f.Fuzz(func(t *testing.T, password string) {
		const hidden = "amqp://u:xxxxx@host/"
		if got := connectionTo("amqp://u:" + password + "@host/").String(); got != hidden && got != "(invalid URL)" {
			t.Fatalf("typed as it is: %s", got)
		}
		if got := connectionTo("amqp://" + url.UserPassword("u", password).String() + "@host/").String(); got != hidden {
			t.Fatalf("percent-encoded: %s", got)
		}
	})
}
