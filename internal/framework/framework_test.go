package framework

import (
	"maps"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/millrace-go/millrace/internal/wire"
)

type headers = map[string]string

func only(t *testing.T, m Message) Report {
	t.Helper()
	reports := Read(m)
	if len(reports) != 1 {
		t.Fatalf("%d reports: %+v", len(reports), reports)
	}
	return reports[0]
}

func TestMassTransitsAddressesGiveTheQueue(t *testing.T) {
	for address, want := range map[string]string{
		"rabbitmq://localhost/orders": "orders", "rabbitmqs://mq:5671/my%2Fvhost/orders?durable=false&bind=true": "orders",
		"rabbitmq://[::1]/v/Shop:Orders": "Shop:Orders", "rabbitmq://mq/events?bind=true&queue=a%20b": "a b", "rabbitmq://mq/%C3%A9": "é",
		"queue:orders": "orders", "exchange:orders?bind=true": "orders", "rabbitmq://mq": "", "": "",
	} {
		if got := only(t, Message{Headers: headers{"MT-Reason": "fault", "MT-Fault-InputAddress": address}}).Queue; got != want {
			t.Errorf("%s: %q", address, got)
		}
	}
}

func TestNServiceBusAddressesLoseOnlyAMachinesName(t *testing.T) {
	for _, c := range [][3]string{{"Sales@WEB1", "web1", "Sales"}, {"Sales@WEB1", "", "Sales"}, {"Sales@[dbo]@[shop]", "web1", "Sales"}, {"sales@eu", "web1", "sales@eu"}} {
		if got := only(t, Message{Headers: headers{nsbQueue: c[0], nsbMachine: c[1]}}).Queue; got != c[2] {
			t.Errorf("%q: %q", c, got)
		}
	}
}

func TestSpringsQueueIsKnownOnlyWhereTheMessageImpliesIt(t *testing.T) {
	viaShop := headers{springMessage: "no", springExchange: "shop", springKey: "paid"}
	for name, c := range map[string]struct {
		Message
		want string
	}{
		"recoverer":        {Message{Headers: viaShop, Arrival: Route{"errors", "error.paid"}}, ""},
		"another key":      {Message{Headers: viaShop, Arrival: Route{"DLX", "shop.errors"}}, ""},
		"Cloud Stream":     {Message{Headers: viaShop, Arrival: Route{"DLX", "shop.billing"}}, "shop.billing"},
		"default exchange": {Message{Headers: headers{springExchange: "", springKey: "billing"}}, "billing"},
		"retried":          {Message{Headers: viaShop, Deaths: []wire.Death{{Queue: "wait", Reason: "expired"}, {Queue: "billing", Reason: "rejected"}}}, "billing"},
	} {
		if got := only(t, c.Message).Queue; got != c.want {
			t.Errorf("%s: %q", name, got)
		}
	}
}

func TestALongJavaStackKeepsItsRootCause(t *testing.T) {
	frames := strings.Repeat("\tat com.shop.Deep.call(Deep.java:1)\n", 1000)
	r := only(t, Message{Headers: headers{springMessage: "", springStack: "org.ListenerExecutionFailedException: Listener method 'public void com.shop.Invoices.on(int)' threw exception\n" +
		frames + "Caused by: java.lang.NullPointerException\n" + frames + "Caused by: java.io.IOException: root\n" + frames}})
	if r.Message != "java.lang.NullPointerException" || r.Handler != "com.shop.Invoices.on" || len(r.Stack) > maxStack || !strings.Contains(r.Stack, "\nCaused by: java.io.IOException: root\n\tat") {
		t.Errorf("%q in %q, with %d bytes of stack", r.Message, r.Handler, len(r.Stack))
	}
}

func TestSymfonysQueueComesFromItsRetryQueue(t *testing.T) {
	h := headers{stampHeader + failureStamp: `[{"originalReceiverName":"mail"}]`}
	for _, c := range [][4]string{ // wait queue, routing key; queue, guess
		{"delay_high_mail_high_mail_1000_retry", "", "high_mail", ""},
		{"delay_app_sms_1000_retry", "", "sms", ""},
		{"delay_my_app_bulk_sms_1000_retry", "bulk_sms", "bulk_sms", ""},
		{"delay_app_key_1000_delay", "sms", "", "sms"},
		{"", "failed", "", "mail"},
	} {
		r := only(t, Message{Headers: h, Deaths: []wire.Death{{Queue: c[0]}}, Arrival: Route{"failed", c[1]}})
		if r.Queue != c[2] || r.Guess.Key != c[3] {
			t.Errorf("%q: %q, or else %q", c, r.Queue, r.Guess.Key)
		}
	}
}

// envelopeFile is what PHP 8.5 wrote for one message, with and without the stamps of a failure.
func envelopeFile(t testing.TB, name string) []byte {
	body, err := os.ReadFile("testdata/" + name + ".txt")
	if err != nil {
		t.Fatal(err)
	}
	return body
}

func TestAPHPEnvelopeIsReadAndBecomesWhatPHPWritesWithoutTheFailure(t *testing.T) {
	for _, name := range []string{"envelope", "envelope-base64"} {
		failed, fresh := envelopeFile(t, name+"-failed"), envelopeFile(t, name+"-fresh")
		r := only(t, Message{Body: failed})
		if r.Exception != "RuntimeException" || r.Message != `SMTP "down"` || r.Attempts != 2 || r.Handler != "async" || !r.Last.Equal(time.Date(2030, 1, 2, 3, 4, 5, 25e7, time.UTC)) {
			t.Errorf("%s: %+v", name, r)
		}
		if got, err := Clear(headers{}, failed); err != nil || string(got) != string(fresh) {
			t.Errorf("%s: %v\n got %s\nwant %s", name, err, got, fresh)
		}
		if reports := Read(Message{Body: fresh}); reports != nil {
			t.Errorf("%s: %+v", name, reports)
		}
	}
}

func TestWhatSymfonyCouldNotReadIsRefused(t *testing.T) {
	failed := envelopeFile(t, "envelope-failed")
	edit := func(from, to string) []byte { return []byte(strings.Replace(string(failed), from, to, 1)) }
	if _, err := Edited(headers{}, failed, append(edit(`s:2:\"hi`, `s:5:\"hello`), '\n')); err != nil {
		t.Error(err)
	}
	if _, err := Edited(headers{}, failed, edit(`s:2:\"hi`, `s:2:\"hello`)); err == nil || !strings.Contains(err.Error(), "length") {
		t.Error("a wrong length:", err)
	}
	if _, err := Clear(headers{signatureHeader: "x"}, failed); err == nil {
		t.Error("a signed body was changed")
	}
	if _, err := Clear(headers{}, failed[:len(failed)-9]); err == nil {
		t.Error("a damaged envelope kept its failure stamps")
	}
}

func TestClearLeavesTheSendersHeaders(t *testing.T) {
	want := headers{"retry-count": "the application's", "MT-Fault-Address": "queue:faults", "MT-Host-Info": "{}", NServiceBusID: "1", stampHeader + stampSpace + "BusNameStamp": "[]"}
	got := headers{"MT-Reason": "fault", "MT-Host-ProcessId": "1", mtRedeliveries: "2", nsbDelayed + ".Timestamp": "x", nsbException + "Data.a": "b", stampHeader + redeliveryStamp: "[]"}
	maps.Copy(got, want)
	if _, err := Clear(got, nil); err != nil || !maps.Equal(got, want) {
		t.Error(got, err)
	}
}

func FuzzEnvelope(f *testing.F) {
	f.Add(envelopeFile(f, "envelope-failed"))
	f.Add(envelopeFile(f, "envelope-base64-failed"))
	f.Fuzz(func(t *testing.T, body []byte) {
		Read(Message{Body: body})
		_, before := parseEnvelope(body)
		if cleared, err := Clear(headers{}, body); err == nil && before == nil {
			if _, err := parseEnvelope(cleared); err != nil {
				t.Fatal(err)
			}
		}
	})
}
