package rate

import (
	"crypto/sha256"
	"encoding/binary"
	"time"
)

// Limit is how many attempts may start, for each key.
type Limit struct {
	PerSecond float64
	Burst     int // at least 1
}

// Interval is the time between two permits.
func (l Limit) Interval() time.Duration {
	return max(time.Duration(float64(time.Second)/l.PerSecond), 1)
}

// Key stands for what a limit goes by. It has the same size for any name, and is
// the same in every process. Two names that share one also share their permits.
type Key uint64

// KeyOf returns 0 for the empty name, which is also that of a limit without keys.
func KeyOf(name string) Key {
	if name == "" {
		return 0
	}
	sum := sha256.Sum256([]byte(name))
	return Key(binary.BigEndian.Uint64(sum[:]))
}

// Grant answers a request for permits of a shared limit. Its times are by the asker's clock.
type Grant struct {
	Count    int       // may be 0
	Until    time.Time // when they lapse
	AskAgain time.Time // no request for this key is to come sooner
}
