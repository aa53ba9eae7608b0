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
type LimitError struct {
	Text, Fix string

	ofAccount bool // it is the user's or the node's limit on channels
}

func (e *LimitError) Error() string { return e.Text + "; the fix: " + e.Fix }

// IsLimit reports whether err is a [*LimitError].
func IsLimit(err error) bool {
	_, ok := errtype.As[*LimitError](err)
	return ok
}

// IsChannelLimit reports whether the user or the node had too many channels: either the
// broker closed the connection for that, or a later connection kept to the limit.
func IsChannelLimit(err error) bool {
	if limit, ok := errtype.As[*LimitError](err); ok {
		return limit.ofAccount
	}
	_, ok := channelRefusalIn(err)
	return ok
}

type channelRefusal struct {
	limit  int
	reason string
}

// fix says how to allow need channels, and in any case more than now. The reason is no
// source for the user, since RabbitMQ puts the node's name in its place.
func (r channelRefusal) fix(user string, need int) string {
	need = max(need, r.limit+1)
	if strings.Contains(r.reason, "channels opened on node") {
		return fmt.Sprintf("raise channel_max_per_node to at least %d in rabbitmq.conf", need)
	}
	return userLimitFix(user, "max-channels", need)
}

var (
	refusedUser  = regexp.MustCompile(`for user '(.*)':`)
	refusedVhost = regexp.MustCompile(`to vhost '(.*)' refused`)
)

func userLimitFix(user, limit string, need int) string {
	return fmt.Sprintf(`raise the user's limit: rabbitmqctl set_user_limits %s '{%q: %d}'`, shellWord(user, "USER"), limit, need)
}

// shellWord quotes a name, or returns the placeholder if it is not known.
func shellWord(name, placeholder string) string {
	if name == "" {
		return placeholder
	}
	return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
}

func nameIn(reason string, pattern *regexp.Regexp) string {
	if match := pattern.FindStringSubmatch(reason); match != nil {
		return match[1]
	}
	return ""
}

var channelLimit = regexp.MustCompile(`channels opened (?:for user|on node) .* limit of \(?(\d{1,9})`)

func channelRefusalIn(err error) (channelRefusal, bool) {
	e, ok := errtype.As[*amqp.Error](err)
	if !ok || e.Code != amqp.NotAllowed {
		return channelRefusal{}, false
	}
	match := channelLimit.FindStringSubmatch(e.Reason)
	if match == nil {
		return channelRefusal{}, false
	}
	r := channelRefusal{reason: e.Reason}
	r.limit, _ = strconv.Atoi(match[1]) // the pattern bounds it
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
	return &LimitError{Text: fmt.Sprintf("this process keeps to %d channels: %s", a.limit, a.refusal.reason), Fix: a.refusal.fix(a.user, a.lasting+1)}, exhausted
}

var connectionLimit = regexp.MustCompile(`connection limit \((\d{1,9})\)`)

// ConnectionLimit returns the limit on connections that keeps the link down, or nil.
func (l *Link) ConnectionLimit() *LimitError {
	e, ok := errtype.As[*amqp.Error](l.Trouble())
	if !ok || e.Code != amqp.NotAllowed || !strings.Contains(e.Reason, "connection limit") {
		return nil
	}
	need := 2
	if match := connectionLimit.FindStringSubmatch(e.Reason); match != nil {
		limit, _ := strconv.Atoi(match[1]) // the pattern bounds it
		need = max(need, limit+1)
	}
	fix := fmt.Sprintf(`raise the vhost's limit, and repeat any others that it has: rabbitmqctl set_vhost_limits -p %s '{"max-connections": %d}'`,
		shellWord(nameIn(e.Reason, refusedVhost), "VHOST"), need)
	switch {
	case strings.Contains(e.Reason, "user connection limit"):
		fix = userLimitFix(nameIn(e.Reason, refusedUser), "max-connections", need)
	case strings.Contains(e.Reason, "node connection limit"):
		fix = fmt.Sprintf("raise connection_max to at least %d in rabbitmq.conf", need)
	}
	return &LimitError{Text: fmt.Sprintf("connection %s cannot be opened (a router needs two or more): %s", l.Name(), e.Reason), Fix: fix}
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
