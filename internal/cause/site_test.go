package cause_test

import (
	"runtime/debug"
	"strings"
	"testing"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/cause"
)

// goStack has the frames, each a function and a file, between Millrace's.
func goStack(frames ...string) string {
	const isolate = "github.com/millrace-go/millrace/middleware.Isolate.func1(0xc000010000)\n\t/go/pkg/mod/github.com/millrace-go/millrace@v1.0.0/middleware/isolate.go:39 +0x45\n"
	stack := "goroutine 71 [running]:\nruntime/debug.Stack()\n\t/usr/local/go/src/runtime/debug/stack.go:26 +0x5e\n" + isolate +
		"panic({0x7a1b20?, 0xb3c0d0?})\n\t/usr/local/go/src/runtime/panic.go:783 +0x132\n"
	for i := 0; i < len(frames); i += 2 {
		stack += frames[i] + "\n\t" + frames[i+1] + " +0x1d\n"
	}
	return stack + isolate + "main.logged.func1()\n\t/app/main.go:9 +0x1\ncreated by main.main in goroutine 1\n\t/app/main.go:5 +0x2\n"
}

func TestSiteIsTheFirstFrameOfTheUsersCode(t *testing.T) {
	const site = "billing.(*Charger).Charge charge.go:41"
	for _, c := range []struct{ name, text, stack, want string }{
		{"plain", "panic: 1", goStack("example.com/shop/billing.(*Charger).Charge(0x0, {0x1, 0x2})", "/home/ann/shop/billing/charge.go:41"), site},
		{"inlined, on Windows", "panic: 1", goStack("shop/billing.(*Charger).Charge(...)", "C:/My Code/billing/charge.go:41"), site},
		{"below libraries", "panic: 1", goStack(
			"internal/runtime/maps.fatal()", "internal/runtime/maps/map.go:1", "encoding/json.(*encodeState).marshal(0x1)", "/go/src/encoding/json/encode.go:3",
			"github.com/a/decimal.Decimal.Div({0x1})", "github.com/a/decimal@v1.4.0/decimal.go:7", "github.com/b/c.F()", "/app/vendor/github.com/b/c/c.go:8",
			"shop/billing.(*Charger).Charge(0x1)", "shop/billing/charge.go:41"), site},
		{"a handler in another module", "panic: 1", goStack("example.com/lib/billing.(*Charger).Charge(0x1)", "/mod/example.com/lib@v1.2.3/billing/charge.go:41"), site},
		{"panicked again", "panic: 1", goStack("main.tx.func1()", "/a/tx.go:3", "panic({0x1})", "/go/src/runtime/panic.go:783", "shop/billing.(*Charger).Charge()", "/a/charge.go:41"), site},
		{"in the text", "panic occurred: \"boom\", stacktrace: \n" + goStack("shop/billing.(*Charger).Charge()", "/a/charge.go:41"), "", site},
		{"Java", "java.lang.NullPointerException", "a.Wrapped: x\n\tat com.shop.Outer.run(Outer.java:1)\nCaused by: java.lang.NullPointerException\n" +
			"\tat java.base/java.util.Objects.requireNonNull(Objects.java:233)\n\tat com.shop.Billing.charge(Billing.java:41) ~[app.jar:1.2]\n", "com.shop.Billing.charge:41"},
		{".NET", "System.NullReferenceException", "   at System.Linq.Enumerable.First(IEnumerable`1 source)\r\n   at Shop.Billing.Charge(Order o) in C:\\src\\Billing.cs:line 41\r\n", "Shop.Billing.Charge:41"},
		{"PHP", "Call to a member function id() on null", "#0 /srv/41/vendor/a.php(7): App\\Billing->charge(Object(App\\Order))\n#1 {main}", `App\Billing->charge`},
		{"no bug", "java.net.ConnectException: Connection refused", "\tat com.shop.Billing.charge(Billing.java:41)", ""},
		{"no stack", "main.go:3: failed\nmain.go:4: failed", "", ""},
	} {
		if got := cause.Of(millrace.Failure{Error: c.text, Stack: c.stack}); got.Site != c.want || strings.Contains(got.Pattern, "goroutine") {
			t.Errorf("%s: %+v, want the site %q", c.name, got, c.want)
		}
	}
}

func TestRealPanicsHaveOneCauseForEachLine(t *testing.T) {
	panicked := func(i int) cause.Cause {
		stack := make(chan string)
		go func() {
			defer func() { _ = recover(); stack <- string(debug.Stack()) }()
			if i%2 == 0 {
				_ = strings.Repeat("a", -i)
			}
			_ = strings.Repeat("b", -i)
		}()
		return cause.Of(millrace.Failure{Error: "panic: negative count", Stack: <-stack})
	}
	if a, b := panicked(1), panicked(2); a.ID == b.ID || a != panicked(3) || b != panicked(4) || !strings.Contains(a.Site, " site_test.go:") {
		t.Errorf("%+v, %+v", a, b)
	}
}
