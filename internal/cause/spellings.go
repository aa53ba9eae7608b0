package cause

// Spellings are the ways in which a table may have shown all of an error: as it is, and
// as today's pattern and the first release's.
func Spellings(text string) []string {
	return []string{text, shorten(Pattern(text)), releasedPattern(text)}
}
