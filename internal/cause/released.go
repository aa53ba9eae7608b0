package cause

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/millrace-go/millrace"
)

// This file computes causes as the first release did, because people keep them
// in scripts and tickets. Its results must never change, so it shares no code
// with the present rules.

const releasedMax = 300

// Released is the cause that the first release printed for f.
func Released(f millrace.Failure) string {
	clip := func(text string) string { return releasedClip(text, releasedMax) }
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %q", clip(string(f.Reason)), clip(string(f.Category)), clip(f.Handler), releasedPattern(f.Error)))
	return hex.EncodeToString(sum[:5])
}

func releasedPattern(text string) string {
	text = releasedClip(text, 4*releasedMax)
	out := make([]byte, 0, len(text))
	for text != "" && len(out) <= releasedMax {
		n := releasedWord(text)
		if n == 0 {
			_, n = utf8.DecodeRuneInString(text)
			out, text = append(out, text[:n]...), text[n:]
			continue
		}
		for part := range strings.SplitSeq(text[:n], "/") {
			if releasedVariable(part) {
				part = "#"
			}
			out = append(append(out, part...), '/')
		}
		out, text = out[:len(out)-1], text[n:]
	}
	return releasedClip(string(out), releasedMax)
}

// releasedWord is the length of the match of -?[\pL\pN_]+(?:[-.:@+/][\pL\pN_]+)* at the start of text.
func releasedWord(text string) (end int) {
	joiners := "-"
	for i, r := range text {
		switch {
		case r == '_' || unicode.IsLetter(r) || unicode.IsNumber(r):
			end, joiners = i+utf8.RuneLen(r), "-.:@+/"
		case strings.ContainsRune(joiners, r):
			joiners = ""
		default:
			return end
		}
	}
	return end
}

func releasedVariable(w string) bool {
	if strings.ContainsAny(w, "0123456789@") || len(w) >= 8 && strings.Trim(w, "abcdefABCDEF-") == "" {
		return true
	}
	capitals := 0
	for _, c := range w {
		if c >= 'A' && c <= 'Z' {
			capitals++
		}
	}
	return len(w) >= 16 && capitals*4 > len(w) && w != strings.ToUpper(w)
}

func releasedClip(text string, limit int) string {
	if len(text) > limit {
		text = text[:limit-3] + "..."
	}
	return strings.ToValidUTF8(text, "?")
}
