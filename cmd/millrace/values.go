package main

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// value is a flag that parses its own text.
type value func(text string) error

func (v value) Set(text string) error { return v(text) }
func (value) String() string          { return "" }
func (value) Type() string            { return "value" }

// errEmpty is for a shell variable that was not set: as a filter, it would choose all.
var errEmpty = errors.New("it is empty: give a value, or leave the flag out")

func textValue(to *string) value {
	return func(text string) error {
		if *to != "" {
			return errors.New("it was given twice, and takes one value")
		}
		if *to = text; strings.TrimSpace(text) == "" {
			return errEmpty
		}
		return nil
	}
}

// textsValue can be repeated. It takes no commas, because an id or a header may have one.
func textsValue(to *[]string) value {
	return func(text string) error {
		if strings.TrimSpace(text) == "" {
			return errEmpty
		}
		*to = append(*to, text)
		return nil
	}
}

// wordsValue can be repeated, and takes commas.
func wordsValue[T ~string](to *[]T) value {
	return func(text string) error {
		for word := range strings.SplitSeq(text, ",") {
			if word = strings.TrimSpace(word); word == "" {
				return errEmpty
			}
			*to = append(*to, T(word))
		}
		return nil
	}
}

func positiveValue(to *int) value {
	return func(text string) (err error) {
		if *to, err = strconv.Atoi(text); err != nil || *to < 1 {
			return errors.New("give a whole number from 1, or leave the flag out")
		}
		return nil
	}
}

func durationValue(to *time.Duration) value {
	return func(text string) (err error) {
		*to, err = parseDuration(text)
		return err
	}
}

func delaysValue(to *[]time.Duration) value {
	return func(text string) error {
		for word := range strings.SplitSeq(text, ",") {
			delay, err := parseDuration(strings.TrimSpace(word))
			if err != nil {
				return err
			}
			*to = append(*to, delay)
		}
		return nil
	}
}

var days = regexp.MustCompile(`^(\d{1,5}(?:\.\d+)?)d(.*)$`)

// parseDuration adds days, of 24 hours, to Go's durations.
func parseDuration(text string) (time.Duration, error) {
	if m := days.FindStringSubmatch(text); m != nil {
		n, _ := strconv.ParseFloat(m[1], 64) // the pattern is a number
		text = strconv.FormatFloat(n*24, 'f', -1, 64) + "h" + m[2]
	}
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 {
		return 0, errors.New("give a duration such as 90s, 2h or 3d")
	}
	return d, nil
}
