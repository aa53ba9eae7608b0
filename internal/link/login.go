package link

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"
)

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
