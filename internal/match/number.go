package match

import (
	"regexp"
	"strings"
)

const digits = "0123456789"

var (
	exitCode   = regexp.MustCompile(`\b(?:exit(?:ed)?(?: with)?(?: status| code)?|signal|errno)[ :=]?\d+$`)
	httpStatus = regexp.MustCompile(`\D[45]\d\d$`)
)

// HasNumberAtEdge reports whether typed could be found inside a longer number.
func HasNumberAtEdge(typed string) bool { return strings.Trim(typed, digits) != typed }

// InsideNumber returns typed with the digits around it, if text has it only where a number
// goes on: "status 137" for "status 1". Otherwise it returns "".
func InsideNumber(typed, text string) (longer string) {
	if !HasNumberAtEdge(typed) || strings.TrimFunc(typed, isPadding) == "" {
		return ""
	}
	typed, text = compact(plain(typed)), compact(plain(text))
	opens, closes := strings.TrimLeft(typed, digits) != typed, strings.TrimRight(typed, digits) != typed
	for at := 0; ; {
		i := strings.Index(text[at:], typed)
		if i < 0 || typed == "" {
			return longer
		}
		start, end := at+i, at+i+len(typed)
		if opens {
			start = len(strings.TrimRight(text[:start], digits))
		}
		if closes {
			end = len(text) - len(strings.TrimLeft(text[end:], digits))
		}
		if end-start == len(typed) {
			return ""
		}
		if longer == "" {
			longer = text[start:end]
		}
		at = max(at+i+1, end-len(typed)+1) // past this number, however long it is
	}
}

// isOtherNumber reports whether text has typed only inside a longer number, where nobody means
// that: in an exit code, or in what is otherwise the whole error. "status 5" still finds every
// 5xx, and "order 17" the orders that begin so.
func isOtherNumber(typed, text string) bool {
	longer := InsideNumber(typed, text)
	if longer == "" {
		return false
	}
	const leastWords = 3
	isWhole := longer == compact(plain(text)) && len(strings.Fields(typed)) >= leastWords
	return exitCode.MatchString(longer) || isWhole && !httpStatus.MatchString(longer)
}
