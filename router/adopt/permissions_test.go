package adopt_test

import (
	"regexp"
	"testing"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func TestTheDocumentedPermissionsAreEnoughAndLessIsNamed(t *testing.T) {
	for name, c := range map[string]struct {
		configure string // the suffixes that the account may declare
		mode      topology.DeclareMode
	}{"by default": {`(\.dlq)?`, topology.SideQueuesOnly}, "with VerifyOnly": {"", topology.VerifyOnly}} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			must(t, s.subscriber().SubscribeInitialize(s.topic))
			s.send("bad")
			user, own := testbroker.Name(t), "^"+regexp.QuoteMeta(s.topic)
			s.node.AddUser(t, user, "secret")
			s.node.SetPermissions(t, user, "/", testbroker.Permissions{Configure: own + c.configure + "$", Write: own + `(\.dlq)?$`, Read: own + `(\.dlq)?$`})
			s.cfg.Connection.AmqpURI = s.node.URLFor(user, "secret", "/")

			if c.mode == topology.VerifyOnly {
				s.configure = parallel
				_, err := s.subscriber().Subscribe(t.Context(), s.topic)
				says(t, err, "permission refused")
				layout := topology.Queue{Name: s.topic, Declare: topology.SideQueuesOnly, Retry: topology.Retry{Layout: topology.RetryInPlace}}
				must(t, topology.Declare(t.Context(), millrace.Connection{URLs: []string{s.node.URL()}}, layout))
			}
			s.configure = func(consumer *router.Consumer) { consumer.Queue.Declare = c.mode }
			s.start(flaky)
			_, failure := s.deadLetter()
			equal(t, "attempts", failure.Attempts, 3)
		})
	}
}
