package link

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/errtype"
)

// LimitError is a limit of the broker's that leaves too few channels or connections.
type LimitError struct{ Text, Fix string }

func (e *LimitError) Error() string { return e.Text + "; the fix: " + e.Fix }

// IsLimit reports whether err is a [*LimitError].
func IsLimit(err error) bool {
	_, ok := errtype.As[*LimitError](err)
	return ok
}

// IsChannelLimit reports whether the broker closed the connection because the user or
// the node had too many channels. The next connection keeps to that limit.
func IsChannelLimit(err error) bool {
	_, ok := channelRefusalIn(err)
	return ok
}

type channelRefusal struct {
	limit       int
	reason, fix string
}

var channelLimit = regexp.MustCompile(`channels opened (for user|on node) .* limit of \(?(\d{1,9})`)

func channelRefusalIn(err error) (channelRefusal, bool) {
	e, ok := errtype.As[*amqp.Error](err)
	if !ok || e.Code != amqp.NotAllowed {
		return channelRefusal{}, false
	}
	match := channelLimit.FindStringSubmatch(e.Reason)
	if match == nil {
		return channelRefusal{}, false
	}
	r := channelRefusal{reason: e.Reason, fix: "raise channel_max_per_node in rabbitmq.conf"}
	r.limit, _ = strconv.Atoi(match[2]) // the pattern bounds it
	if match[1] == "for user" {
		r.fix = `raise the user's limit: rabbitmqctl set_user_limits USER '{"max-channels": N}'`
	}
	return r, true
}

var consumerLimit = regexp.MustCompile(`reached maximum \((\d{1,9})\) of consumers per channel`)

func consumerLimitIn(err error) (limit int, ok bool) {
	if e, ok := errtype.As[*amqp.Error](err); ok && e.Code == amqp.NotAllowed {
		if match := consumerLimit.FindStringSubmatch(e.Reason); match != nil {
			limit, _ = strconv.Atoi(match[1]) // the pattern bounds it
			return limit, true
		}
	}
	return 0, false
}

// AllowsConsumers reports whether a channel may have n consumers. The broker tells of
// consumer_max_per_channel only by closing a connection, so until then it is true.
func (c *Conn) AllowsConsumers(n int) bool {
	a := c.channels.account
	a.mu.Lock()
	defer a.mu.Unlock()
	return n <= a.consumers
}

// Rationed reports whether the broker has refused the account a channel. Other
// processes may then need those that this one leaves idle.
func (c *Conn) Rationed() bool {
	a := c.channels.account
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.refusals > 0
}

// ChannelLimit returns the account's limit if that has cost a connection in the last
// minute, or else nil. exhausted says that no channel is left for [Conn.Channel].
func (c *Conn) ChannelLimit() (_ *LimitError, exhausted bool) {
	a := c.channels.account
	a.mu.Lock()
	defer a.mu.Unlock()
	if exhausted = a.limit <= a.lasting; !exhausted && time.Since(a.refusedAt) > retryNeeded {
		return nil, false
	}
	return &LimitError{Text: fmt.Sprintf("this process keeps to %d channels: %s", a.limit, a.refusal.reason), Fix: a.refusal.fix}, exhausted
}

// ConnectionLimit returns the limit on connections that keeps the link down, or nil.
func (l *Link) ConnectionLimit() *LimitError {
	e, ok := errtype.As[*amqp.Error](l.Trouble())
	if !ok || e.Code != amqp.NotAllowed || !strings.Contains(e.Reason, "connection limit") {
		return nil
	}
	fix := `raise the vhost's limit: rabbitmqctl set_vhost_limits -p VHOST '{"max-connections": N}'`
	switch {
	case strings.Contains(e.Reason, "user connection limit"):
		fix = `raise the user's limit: rabbitmqctl set_user_limits USER '{"max-connections": N}'`
	case strings.Contains(e.Reason, "node connection limit"):
		fix = "raise connection_max in rabbitmq.conf"
	}
	return &LimitError{Text: fmt.Sprintf("connection %s cannot be opened (a router needs two): %s", l.Name(), e.Reason), Fix: fix}
}

// ChannelMax is the lowest of the live connections', or 0 if there is none.
func (p Pool) ChannelMax() (least int) {
	for _, l := range p {
		if conn := l.Current(); conn != nil && (least == 0 || conn.ChannelMax() < least) {
			least = conn.ChannelMax()
		}
	}
	return least
}
