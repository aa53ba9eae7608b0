package sandbox

import "github.com/millrace-go/millrace/topology"

// OwnRate has the queue of a shared rate deleted at the end. Its name starts with the sandbox's.
func (s *Sandbox) OwnRate(rate topology.SharedRate) error {
	plan, err := rate.Plan()
	s.plans = append(s.plans, plan)
	return err
}
