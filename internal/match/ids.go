package match

import "strings"

// The lengths of what the tables print, in hexadecimal digits.
const (
	RefLength   = 16
	CauseLength = 10

	leastCause = 4
)

// Hex returns a pasted ref or cause as the tables print it, or "" if typed is none.
func Hex(typed string) string {
	typed = strings.TrimRight(Bare(typed), ".…")
	if strings.Trim(typed, "0123456789abcdefABCDEF") != "" {
		return ""
	}
	return strings.ToLower(typed)
}

// SameID reports whether typed is a message's id. Letter case counts only in ids so
// short that two could differ in nothing else.
func SameID(typed, id string) bool {
	if typed == id {
		return true
	}
	typed = Bare(typed)
	return typed == id || len(id) >= 6 && strings.EqualFold(typed, id)
}

// RefStart returns typed as a ref or the start of one, or "". A short start is not
// taken, least of all a number: "1234" is far more likely the id of a message that
// has gone, and among 27,000 refs one in three such numbers starts some ref.
func RefStart(typed string) string {
	hex, least := Hex(typed), 6
	if !strings.ContainsAny(hex, "abcdef") {
		least = 8
	}
	if len(hex) < least || len(hex) > RefLength {
		return ""
	}
	return hex
}
