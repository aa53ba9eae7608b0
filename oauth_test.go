package millrace_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/cron"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/adopt"
	"github.com/millrace-go/millrace/router/rpc"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// tokenLife leaves a loaded machine two seconds for a renewal.
const tokenLife = 4 * time.Second

// provider is an identity provider that a test can break.
type provider struct {
	calls atomic.Int64
	mint  atomic.Pointer[func() (string, error)]
}

func (p *provider) set(mint func() (string, error)) { p.mint.Store(&mint) }

func (p *provider) issue(claims map[string]any) {
	p.set(func() (string, error) { return testbroker.Token(tokenLife, claims) + "\n", nil })
}

// outlastTokens keeps the provider down until every token that it issued has expired.
func (p *provider) outlastTokens() {
	p.set(func() (string, error) { return "", errors.New("the provider is down") })
	time.Sleep(tokenLife + 1300*time.Millisecond)
}

func (p *provider) credentials(context.Context) (user, password string, err error) {
	p.calls.Add(1)
	password, err = (*p.mint.Load())()
	return "", password, err
}

func TestOAuthTokens(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithOAuth())
	// They mostly wait, so all run at once, whatever -parallel is.
	var cases sync.WaitGroup
	defer cases.Wait()
	for name, test := range map[string]func(*testing.T, *testrig.Rig, *provider){
		"are renewed with no interruption":        renewedWithNoInterruption,
		"from a cache are renewed late":           renewedFromACache,
		"that the broker refuses are not used":    refusedTokenIsNotUsed,
		"of another user take over":               anotherUserTakesOver,
		"that expired make messages wait":         expiredTokenMakesMessagesWait,
		"that expired spend no attempt":           expiredTokenSpendsNoAttempt,
		"that expired make a call wait":           expiredTokenMakesACallWait,
		"that just expired are no wrong password": justExpiredIsNotFatal,
		"do not hide a missing permission":        missingPermissionStaysRefused,
		"in the URL are named as the cause":       tokenInTheURLIsNamed,
		"are renewed for a replay":                replayOutlastsTokens,
		"are renewed for cron":                    cronOutlastsTokens,
		"are renewed for the adoption kit":        kitOutlastsTokens,
	} {
		cases.Go(func() {
			t.Run(name, func(t *testing.T) {
				rig, idp := testrig.On(t, node), &provider{}
				idp.issue(nil)
				rig.Config.Connection.Credentials = idp.credentials
				rig.Declare()
				test(t, rig, idp)
			})
		})
	}
}

func TestATokenThatExpiresDuringAnAlarmLosesNothing(t *testing.T) {
	t.Parallel()
	rig, idp := testrig.On(t, testbroker.Private(t, testbroker.WithOAuth())), &provider{}
	idp.issue(nil)
	rig.Config.Connection.Credentials = idp.credentials
	rig.Declare()
	pub := watchedPublisher(t, rig)
	rig.Node.MemoryAlarm(t, true)
	first := pub.PublishAsync(rig.Queue.Name, message.NewMessage("first", nil))
	rig.Events.Wait(t, millrace.EventBlocked, 1)
	second := pub.PublishAsync(rig.Queue.Name, message.NewMessage("second", nil))
	time.Sleep(2 * tokenLife)
	rig.Node.MemoryAlarm(t, false)
	testrig.Must(t, errors.Join(first.Wait(t.Context()), second.Wait(t.Context())))
	publishFor(t, rig, pub, tokenLife)
}

func watchedPublisher(t *testing.T, rig *testrig.Rig) *publisher.Publisher {
	pub, err := publisher.New(publisher.Config{Connection: rig.Config.Connection, Logger: testrig.Quiet(), OnEvent: rig.Events.Record, CloseTimeout: time.Millisecond})
	testrig.Must(t, err)
	t.Cleanup(func() { _ = pub.Close() })
	testrig.Must(t, pub.Ready(t.Context()))
	return pub
}

func publishFor(t *testing.T, rig *testrig.Rig, pub message.Publisher, span time.Duration) (sent int) {
	t.Helper()
	testbroker.Throughout(t, span, func() {
		testrig.Must(t, pub.Publish(rig.Queue.Name, message.NewMessage(testbroker.Name(t), nil)))
		sent++
	})
	return sent
}

func wantMention(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) || strings.Contains(err.Error(), "eyJ") {
			t.Errorf("got %v, want %q and no token", err, part)
		}
	}
}

func renewedWithNoInterruption(t *testing.T, rig *testrig.Rig, idp *provider) {
	var seen testrig.Log[string]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error { seen.Add(msg.UUID); return nil })
	sent := publishFor(t, rig, r.Publisher(), 2*tokenLife)
	if got := len(seen.Wait(t, sent)); got != sent || idp.calls.Load() > 12 {
		t.Errorf("%d of %d messages arrived, with %d calls for two connections", got, sent, idp.calls.Load())
	}
	rig.Events.Wait(t, millrace.EventRenewed, 4)
	rig.Events.WantNone(t, millrace.EventDisconnected, millrace.EventInterrupted, millrace.EventRenewalFailed)
}

func renewedFromACache(t *testing.T, rig *testrig.Rig, idp *provider) {
	const life = 2 * tokenLife
	cached, until := testbroker.Token(life, nil), time.Now().Add(life-2*time.Second)
	idp.set(func() (string, error) {
		if time.Now().Before(until) {
			return cached, nil
		}
		return testbroker.Token(1000*time.Hour, nil), nil
	})
	publishFor(t, rig, watchedPublisher(t, rig), life+2*time.Second)
	if renewals := len(rig.Events.Of(millrace.EventRenewed)); renewals != 1 || idp.calls.Load() > 4 {
		t.Errorf("%d renewals took %d calls", renewals, idp.calls.Load())
	}
	rig.Events.WantNone(t, millrace.EventDisconnected, millrace.EventRenewalFailed)
}

func refusedTokenIsNotUsed(t *testing.T, rig *testrig.Rig, idp *provider) {
	idp.set(func() (string, error) { return testbroker.Token(2*tokenLife, nil), nil })
	pub := watchedPublisher(t, rig)
	idp.issue(map[string]any{"aud": []string{"another"}, "exp": time.Now().Add(time.Hour).Unix()})
	wantMention(t, rig.Events.Wait(t, millrace.EventRenewalFailed, 1)[0].Err, "the old token stays")
	idp.issue(nil)
	rig.Events.Wait(t, millrace.EventRenewed, 1)
	publishFor(t, rig, pub, time.Second)
	rig.Events.WantNone(t, millrace.EventDisconnected)
}

func anotherUserTakesOver(t *testing.T, rig *testrig.Rig, idp *provider) {
	pub := watchedPublisher(t, rig)
	idp.issue(map[string]any{"sub": "successor"})
	publishFor(t, rig, pub, 2*tokenLife)
	for i, e := range rig.Events.Of(millrace.EventDisconnected) { // RabbitMQ 3.10 does not mind
		if wantMention(t, e.Err, "refused to renew"); i > 0 {
			t.Error("it reconnected more than once")
		}
	}
}

func expiredTokenMakesMessagesWait(t *testing.T, rig *testrig.Rig, idp *provider) {
	var publishers []*publisher.Publisher
	for _, claims := range []map[string]any{
		nil,
		{"sub": strings.Repeat("u", 120)}, // the broker's reason is cut short
		{"sub": strings.Repeat("u", 250)},
		{"iat": "which makes the token unreadable to the client"},
	} {
		idp.issue(claims)
		publishers = append(publishers, watchedPublisher(t, rig))
	}
	idp.outlastTokens()
	var results []*publisher.Result
	for _, pub := range publishers {
		results = append(results, pub.PublishAsync(rig.Queue.Name, message.NewMessage("", nil)))
	}
	for _, e := range rig.Events.Wait(t, millrace.EventDisconnected, len(publishers)) {
		wantMention(t, e.Err, "token has expired")
	}
	wantMention(t, rig.Events.Wait(t, millrace.EventRenewalFailed, 1)[0].Err, "the provider is down")
	idp.issue(nil)
	for _, result := range results {
		testrig.Must(t, result.Wait(t.Context()))
	}
	rig.Node.WaitDepth(t, rig.Queue.Name, len(results))
}

func expiredTokenSpendsNoAttempt(t *testing.T, rig *testrig.Rig, idp *provider) {
	var runs testrig.Log[string]
	r := rig.Start(router.Consumer{}, func(msg *message.Message) error {
		if runs.Add(msg.UUID) < 3 {
			return errFlaky
		}
		return nil
	})
	testrig.Must(t, r.Publisher().Ready(t.Context()))
	idp.outlastTokens()
	rig.Send("order")
	rig.Events.Wait(t, millrace.EventDisconnected, 1)
	idp.issue(nil)
	runs.Wait(t, 3)
	rig.Finish(r)
	rig.Events.WantNone(t, millrace.EventParked, millrace.EventHeld, millrace.EventSuspected)
}

func expiredTokenMakesACallWait(t *testing.T, rig *testrig.Rig, idp *provider) {
	r := rig.Router()
	echo := rpc.NewCommand("", func(_ *message.Message, text string) (string, error) { return text, nil })
	testrig.Must(t, rpc.Serve(r, router.Consumer{Queue: rig.Queue}, echo))
	rig.Run(r)
	client, err := rpc.NewClient(rpc.ClientConfig{Connection: rig.Config.Connection, Logger: testrig.Quiet()})
	testrig.Must(t, err)
	defer client.Close()
	call := func() {
		_, err := rpc.Call[string](t.Context(), client, rpc.Target{Queue: rig.Queue.Name}, "hello")
		testrig.Must(t, err)
	}
	call()
	idp.outlastTokens()
	defer time.AfterFunc(time.Second, func() { idp.issue(nil) }).Stop()
	call()
}

func justExpiredIsNotFatal(t *testing.T, rig *testrig.Rig, idp *provider) {
	idp.issue(map[string]any{"exp": time.Now().Add(-time.Hour).Unix()})
	err := rig.Publisher().Ready(t.Context())
	if wantMention(t, err, "expired at", "fresh one"); !errors.Is(err, millrace.ErrAccessRefused) {
		t.Errorf("with an old token: %v", err)
	}
	idp.issue(map[string]any{"exp": time.Now().Add(-time.Second).Unix()})
	defer time.AfterFunc(time.Second, func() { idp.issue(nil) }).Stop()
	watchedPublisher(t, rig)
}

func missingPermissionStaysRefused(t *testing.T, rig *testrig.Rig, idp *provider) {
	for _, user := range []string{"reader", strings.Repeat("u", 250)} {
		idp.issue(map[string]any{"sub": user, "scope": []string{"rabbitmq.read:*/*"}})
		if err := watchedPublisher(t, rig).Publish(rig.Queue.Name, message.NewMessage("", nil)); !errors.Is(err, publisher.ErrRefused) {
			t.Errorf("got %v", err)
		}
	}
	rig.Events.WantNone(t, millrace.EventDisconnected)
}

func tokenInTheURLIsNamed(t *testing.T, rig *testrig.Rig, idp *provider) {
	rig.Config.Connection = millrace.Connection{URLs: []string{rig.Node.URLFor("", testbroker.Token(tokenLife, nil), "/")}}
	pub := watchedPublisher(t, rig)
	wantMention(t, rig.Events.Wait(t, millrace.EventRenewalFailed, 1)[0].Err, "expires at", "set Credentials")
	idp.outlastTokens()
	pub.PublishAsync(rig.Queue.Name, message.NewMessage("", nil))
	rig.Events.Wait(t, millrace.EventConnectFailed, 1)
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	wantMention(t, pub.PublishTo(ctx, "", rig.Queue.Name, message.NewMessage("", nil)), "expired at", "set Credentials")
}

func replayOutlastsTokens(t *testing.T, rig *testrig.Rig, idp *provider) {
	const letters = 12 // in three windows, of which the second is due when the token has expired
	r := rig.Start(router.Consumer{}, func(*message.Message) error { return millrace.Permanent(errFlaky) })
	rig.Send(testrig.Numbers("", letters)...)
	rig.Node.WaitDepth(t, rig.DLQ(), letters)
	testrig.Must(t, r.Close())

	var outage sync.WaitGroup
	defer outage.Wait()
	outage.Go(func() {
		time.Sleep(time.Second)
		idp.outlastTokens()
		time.Sleep(time.Second)
		idp.issue(nil)
	})
	dlq, err := deadletter.New(deadletter.Config{Connection: rig.Config.Connection, Queue: rig.Queue, Logger: testrig.Quiet()})
	testrig.Must(t, err)
	pass, err := dlq.Replay(t.Context(), deadletter.Filter{}, deadletter.Pace{Rate: 1.3})
	if err != nil || pass.Removed != letters {
		t.Fatalf("%+v: %v", pass, err)
	}
	rig.Node.WaitDepth(t, rig.Queue.Name, letters)
}

func cronOutlastsTokens(t *testing.T, rig *testrig.Rig, _ *provider) {
	s, err := cron.New(cron.Config{
		Connection: rig.Config.Connection, Queue: rig.Queue.Name + ".cron", Logger: testrig.Quiet(), OnEvent: rig.Events.Record,
		Schedules: []cron.Schedule{{Name: "tick", Spec: "@every 1s", Queue: rig.Queue.Name}},
	})
	testrig.Must(t, err)
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- s.Run(ctx) }()
	rig.Events.Wait(t, cron.EventTick, int(2*tokenLife/time.Second))
	stop()
	testrig.Must(t, <-ended)
	rig.Events.WantNone(t, millrace.EventDisconnected, millrace.EventInterrupted, cron.EventTickFailed)
}

func kitOutlastsTokens(t *testing.T, rig *testrig.Rig, idp *provider) {
	kit, err := adopt.New(adopt.Config{Credentials: idp.credentials, Logger: testrig.Quiet(), OnEvent: rig.Events.Record})
	testrig.Must(t, err)
	defer kit.Close()
	rig.Queue.Name += ".adopted"
	pub, err := kit.Publisher(wamqp.NewDurableQueueConfig("\uFEFFamqp://nobody@"+rig.Node.Addr()+"\r\n"), nil)
	testrig.Must(t, err)
	publishFor(t, rig, pub, 2*tokenLife)
	rig.Events.Wait(t, millrace.EventRenewed, 1)
	rig.Events.WantNone(t, millrace.EventDisconnected)
}
