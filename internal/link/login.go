package link

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/address"
)

// lateTokenPatience is how long after a token's expiry a callback that still returns
// it is taken for a cache that is about to be refreshed, and not for a mistake.
const lateTokenPatience = 30 * time.Second

var errLateToken = errors.New("Credentials is asked again") //nolint:staticcheck // a field's name

// credentials asks the callback, and gives nil if there is none.
func (s settings) credentials(ctx context.Context) (*url.Userinfo, error) {
	if s.Credentials == nil {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(s.ConnectTimeout, defaultTimeout))
	defer cancel()
	account, err := ask(ctx, s.callbacks, func() (*url.Userinfo, error) {
		user, password, err := s.Credentials(ctx)
		return url.UserPassword(user, password), err
	}, func(*url.Userinfo) {})
	if err != nil {
		return nil, fmt.Errorf("calling Connection.Credentials: %w", err)
	}
	return account, nil
}

// trimmed is the account without the white space that files and commands add.
func trimmed(account *url.Userinfo) *url.Userinfo {
	if account == nil {
		return nil
	}
	password, _ := account.Password()
	return url.UserPassword(address.Trim(account.Username()), address.Trim(password))
}

// logIn is dial that also returns the password which it used.
func (s settings) logIn(ctx context.Context, rawURL string, given *url.Userinfo) (_ *Conn, secret string, _ error) {
	account := trimmed(given)
	conn, err := s.dial(ctx, rawURL, account)
	if errors.Is(err, millrace.ErrAccessRefused) && account.String() != given.String() {
		// The broker may have been given its password from the same file, line break and all.
		if asGiven, err := s.dial(ctx, rawURL, given); !errors.Is(err, millrace.ErrAccessRefused) {
			secret, _ = given.Password()
			return asGiven, secret, err
		}
	}
	switch {
	case account != nil:
		secret, _ = account.Password()
	case len(s.Client.SASL) > 0:
		secret = secretOf(s.Client.SASL)
	default:
		uri, _ := amqp.ParseURI(rawURL) // validated
		secret = uri.Password
	}
	return conn, secret, s.explainExpiry(err, secret)
}

// secretOf returns the password of the first way to log in that has one.
func secretOf(logins []amqp.Authentication) string {
	for _, l := range logins {
		switch auth := l.(type) {
		case *amqp.PlainAuth:
			return auth.Password
		case *amqp.AMQPlainAuth:
			return auth.Password
		}
	}
	return ""
}

// explainExpiry adds to a refusal what the broker tells only its own log.
func (s settings) explainExpiry(err error, secret string) error {
	t, isToken := readToken(secret)
	switch overdue := time.Since(t.expires); {
	case !isToken || overdue < 0 || !errors.Is(err, millrace.ErrAccessRefused):
		return err
	case s.Credentials == nil:
		return fmt.Errorf("the password is a token that expired at %s: %s: %w", t.expiry(), fixedTokenAdvice, err)
	case overdue < lateTokenPatience:
		return fmt.Errorf("the token expired at %s, so %w: %w", t.expiry(), errLateToken, err)
	}
	return fmt.Errorf("the token from Credentials expired at %s: have it fetch a fresh one: %w", t.expiry(), err)
}

func mechanisms(uri amqp.URI, properties amqp.Table) ([]amqp.Authentication, error) {
	names := uri.AuthMechanism
	if len(names) == 0 {
		names = []string{"plain"}
	}
	logins := make([]amqp.Authentication, len(names))
	for i, name := range names {
		switch strings.ToLower(name) {
		case "plain":
			logins[i] = login{uri.PlainAuth(), properties}
		case "amqplain":
			logins[i] = login{uri.AMQPlainAuth(), properties}
		case "external":
			logins[i] = login{&amqp.ExternalAuth{}, properties}
		default:
			return nil, fmt.Errorf("%w: auth_mechanism %q: use plain, amqplain or external", errSettings, name)
		}
	}
	return logins, nil
}

// login asks the broker to say so when it refuses the credentials; otherwise it
// just hangs up. amqp091-go overwrites the client's capabilities, and Response
// is the one call that it makes between that and sending them.
type login struct {
	amqp.Authentication
	properties amqp.Table
}

func (l login) Response() string {
	if capabilities, ok := l.properties["capabilities"].(amqp.Table); ok {
		capabilities["authentication_failure_close"] = true
	}
	return l.Authentication.Response()
}
