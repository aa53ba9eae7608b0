package machine

import "github.com/millrace-go/millrace/router/internal/rate"

// asks are the keys of one priority level that a granter is to be asked about. Only a few can be at
// a time, so the scarce ones take turns with the rest: thousands of them do not hold up a new key.
type asks struct {
	scarce, rest []rate.Key
	scarceIsNext bool
}

func (a *asks) len() int { return len(a.scarce) + len(a.rest) }

func (a *asks) push(key rate.Key, scarce bool) {
	if scarce {
		a.scarce = append(a.scarce, key)
	} else {
		a.rest = append(a.rest, key)
	}
}

func (a *asks) pop() (key rate.Key) {
	from := &a.rest
	if len(a.rest) == 0 || a.scarceIsNext && len(a.scarce) > 0 {
		from = &a.scarce
	}
	key, *from, a.scarceIsNext = (*from)[0], (*from)[1:], from == &a.rest
	return key
}
