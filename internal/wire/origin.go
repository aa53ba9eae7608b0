package wire

import (
	"strconv"
	"strings"
)

// Origin is how a message arrived. Comparing against it tells the delivery
// itself from a new message that was given its metadata.
type Origin struct {
	ID, Exchange, Key string
	IDInHeader        bool
}

// String gives the lengths of the exchange and the key, then the three texts.
func (o Origin) String() string {
	kind := "p"
	if o.IDInHeader {
		kind = "h"
	}
	return kind + strconv.Itoa(len(o.Exchange)) + "," + strconv.Itoa(len(o.Key)) + "," + o.Exchange + o.Key + o.ID
}

// ParseOrigin reverses [Origin.String].
func ParseOrigin(s string) (Origin, bool) {
	if s == "" {
		return Origin{}, false
	}
	first, rest, _ := strings.Cut(s[1:], ",")
	second, rest, _ := strings.Cut(rest, ",")
	e, errE := strconv.ParseUint(first, 10, 24)
	k, errK := strconv.ParseUint(second, 10, 24)
	if errE != nil || errK != nil || int(e+k) > len(rest) {
		return Origin{}, false
	}
	return Origin{Exchange: rest[:e], Key: rest[e : e+k], ID: rest[e+k:], IDInHeader: s[0] == 'h'}, true
}
