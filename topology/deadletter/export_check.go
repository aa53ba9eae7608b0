package deadletter

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"github.com/millrace-go/millrace/internal/errtype"
)

// parseRecord refuses what encoding/json would drop or replace without a word.
func parseRecord(object []byte) (r record, err error) {
	if !utf8.Valid(object) {
		return r, errors.New("it is not valid UTF-8: save the file as UTF-8 or UTF-16")
	}
	text := string(object)
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&r)
	if _, isSyntax := errtype.As[*json.SyntaxError](err); isSyntax {
		return r, fmt.Errorf("it is not valid JSON: %w", err)
	}
	if r.Format > formatVersion {
		return r, nil // its fields are not ours to judge
	}
	if wrong, ok := errtype.As[*json.UnmarshalTypeError](err); ok {
		err = fmt.Errorf("%q cannot be the %s that it is", wrong.Field, wrong.Value)
	}
	if err != nil {
		err = fmt.Errorf("it is not an exported dead letter in JSON: %w", err)
	}
	return r, cmp.Or(checkFields(gjson.Parse(text)), err, checkSurrogates(text))
}

func checkFields(object gjson.Result) error {
	// encoding/json takes a field's name in any letter case.
	return eachOnce(object, strings.ToLower, func(name string, value gjson.Result) error {
		switch {
		case name == "body" && value.Type == gjson.Null && object.Get("body_base64").Str == "":
			return errors.New(`"body" is null: for an empty one, write "" or leave it out`)
		case name == "body" && value.Type != gjson.String && value.Type != gjson.Null:
			return errors.New(`"body" is JSON, and must be text so that its bytes are known: use jq '.body |= tojson'`)
		case (name == "headers" || name == "binary_properties") && value.IsObject():
			return eachOnce(value, func(key string) string { return key }, func(key string, value gjson.Result) error {
				if value.Type != gjson.String {
					return fmt.Errorf(`%.60q in %q is %.40s, which does not tell its AMQP type: put it in quotes for text, or see "typed_headers"`, key, name, value.Raw)
				}
				return nil
			})
		}
		return nil
	})
}

func eachOnce(object gjson.Result, fold func(string) string, check func(name string, value gjson.Result) error) (err error) {
	seen := map[string]bool{}
	object.ForEach(func(key, value gjson.Result) bool {
		name := fold(key.Str)
		if seen[name] {
			err = fmt.Errorf("it has %.60q twice: keep one", key.Str)
		} else {
			seen[name], err = true, check(name, value)
		}
		return err == nil
	})
	return err
}

// checkSurrogates finds an escape in valid JSON that is half of a character.
func checkSurrogates(text string) error {
	unit := func() (r rune) {
		if len(text) >= 6 && strings.HasPrefix(text, `\u`) {
			n, _ := strconv.ParseUint(text[2:6], 16, 16) // the JSON is valid
			r, text = rune(n), text[6:]
		}
		return r
	}
	for {
		at := strings.IndexByte(text, '\\')
		if at < 0 || at+1 == len(text) {
			return nil
		}
		if text = text[at:]; text[1] != 'u' || len(text) < 6 {
			text = text[2:]
		} else if first := unit(); utf16.IsSurrogate(first) && utf16.DecodeRune(first, unit()) == utf8.RuneError {
			return fmt.Errorf(`\u%04x is half of a character: write the other half, or use "body_base64"`, first)
		}
	}
}
