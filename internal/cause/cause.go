// Package cause tells which failures have one cause. Everything in it is a pure
// function of one failure, so that a cause printed by one process chooses the
// same dead letters in another.
package cause

import "strings"

// Pattern is an error's text with # for what varies.
func Pattern(text string) string { return releasedPattern(text) }

// Matches reports whether pattern is a part of the error's pattern.
func Matches(pattern, errorText string) bool {
	pattern = strings.TrimSuffix(strings.TrimSuffix(pattern, "…"), "...")
	return pattern != "" && strings.Contains(strings.ToLower(Pattern(errorText)), strings.ToLower(pattern))
}
