package ui

import (
	"errors"
	"fmt"
	"math"
	"net/url"
	"strconv"
	"strings"

	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const minRate = 0.001

// replayForm is the options of a replay, as they were typed.
type replayForm struct{ Rate, Returns, To string }

func readReplayForm(values url.Values) replayForm {
	get := func(key string) string { return strings.TrimSpace(values.Get(key)) }
	return replayForm{Rate: get("rate"), Returns: get("returns"), To: get("to")}
}

func formOf(o deadletter.ReplayOptions) replayForm {
	f := replayForm{To: o.To}
	if o.Pace.Rate > 0 {
		f.Rate = strconv.FormatFloat(o.Pace.Rate, 'f', -1, 64)
	}
	if o.Pace.MaxReturns > 0 {
		f.Returns = strconv.Itoa(o.Pace.MaxReturns)
	}
	return f
}

// options refuses a 0, which could mean "none at all" as well as "no limit".
func (f replayForm) options() (o deadletter.ReplayOptions, err error) {
	if f.Rate != "" {
		o.Pace.Rate, err = strconv.ParseFloat(strings.TrimSuffix(f.Rate, "/s"), 64)
		if err != nil || math.IsNaN(o.Pace.Rate) || math.IsInf(o.Pace.Rate, 0) || o.Pace.Rate < minRate {
			return o, fmt.Errorf("the rate is %q: give messages a second, such as 50 or 0.5, or leave it empty for full speed", f.Rate)
		}
	}
	if f.Returns != "" {
		if o.Pace.MaxReturns, err = strconv.Atoi(f.Returns); err != nil || o.Pace.MaxReturns < 1 {
			return o, fmt.Errorf("the number that may come back is %q: give a whole number from 1, or leave it empty never to stop", f.Returns)
		}
	}
	if o.To = f.To; len(o.To) > wire.MaxShortString {
		return o, errors.New("the other queue's name is over 255 bytes, which no queue's is")
	}
	return o, nil
}
