package adopt_test

import (
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestALimitThatLeavesTooLittleFailsTheSubscription(t *testing.T) {
	for _, limit := range []string{"max-channels", "max-connections"} {
		t.Run(limit, func(t *testing.T) {
			s := newService(t)
			user := testbroker.Name(t)
			s.node.AddUser(t, user, "secret")
			s.node.SetPermissions(t, user, "/", testbroker.AllowAll())
			s.node.Eval(t, nil, `ok = rabbit_auth_backend_internal:set_user_limits(%s, binary_to_list(%s), <<"test">>)`, user, `{"`+limit+`": 1}`)
			s.cfg.Connection.AmqpURI = s.node.URLFor(user, "secret", "/")

			_, err := s.subscriber().Subscribe(t.Context(), s.topic)

			says(t, err, `{"`+limit+`": 2}`)
		})
	}
}
