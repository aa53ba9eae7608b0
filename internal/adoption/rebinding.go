package adoption

import "github.com/ThreeDotsLabs/watermill"

// Rebinding is the logger for a topology builder that is run again only to restore its bindings.
// That happens every few seconds, so it is silent, and topology.Builder asks the broker nothing new.
type Rebinding struct{ watermill.NopLogger }
