package cause

import (
	"slices"
	"strings"
)

const (
	// maxPeriod is the most pieces that a repeated item can have, as in "a, b, a, b".
	maxPeriod = 8

	// maxClauses is how many different clauses a later one is compared with.
	maxClauses = 32
)

// appendMerged adds t, and makes one value of a list, a date or a range.
func appendMerged(out []token, t token) []token {
	n := len(out)
	switch {
	case n == 0 && t.isMark(";"):
		return out
	case n == 0:
	case t.isMark(";") && out[n-1].isMark(";:"), t.kind == kept && out[n-1].kind == kept && t.text == out[n-1].text:
		return out
	case t.kind == mark && !t.spaced && out[n-1].kind == mark && t.text == out[n-1].text && t.isMark("-=*."):
		return out
	case out[n-1].kind == value && (t.isMark("%") || t.isMark("+/") && !t.spaced || t.isMark(">") && n > 1 && out[n-2].isMark("<")):
		if t.isMark(">") {
			out[n-1].spaced = out[n-2].spaced
			return appendMerged(out[:n-2], out[n-1])
		}
		return out
	case t.kind == word && t.text == "more" && out[n-1].kind == value: // and 3 more
		return out
	case t.kind == value:
		i := n - 1
		for i >= 0 && i >= n-2 && (out[i].isMark(",/-@.|&+#=") || out[i].isWord("and", "or") || out[i].isMark(":") && !t.spaced) {
			i--
		}
		if i >= 0 && out[i].kind == value {
			return out[:i+1]
		}
		if out[n-1].isMark("#-+$:*") && !t.spaced && (out[n-1].spaced || n == 1) { // order #17, [::1]
			t.spaced = out[n-1].spaced
			out = out[:n-1]
		}
	}
	return append(out, t)
}

// withoutRepeats keeps one of each clause that errors.Join, a validator or a loop
// wrote many times.
func withoutRepeats(tokens []token) []token {
	for len(tokens) > 0 && tokens[len(tokens)-1].isMark(";,") {
		tokens = tokens[:len(tokens)-1]
	}
	if !slices.ContainsFunc(tokens, func(t token) bool { return t.isMark(";,|") }) {
		return firstPeriod(tokens)
	}
	return withoutEarlierClauses(withoutAdjacentRepeats(tokens))
}

// firstPeriod is for a slice of errors printed with %v, which has only spaces between them.
func firstPeriod(tokens []token) []token {
	for n := 1; n <= min(len(tokens)/2, maxClauses); n++ {
		if len(tokens)%n == 0 && endsWith(tokens, tokens[:len(tokens)-n]) {
			return tokens[:n]
		}
	}
	return tokens
}

// withoutEarlierClauses drops each clause that an earlier one ends with: the first
// also has what was wrapped around them all.
func withoutEarlierClauses(tokens []token) []token {
	var seen [][]token
	out := tokens[:0]
	for len(tokens) > 0 {
		n := 1
		for n < len(tokens) && !tokens[n].isMark(";") {
			n++
		}
		clause := tokens[:n]
		tokens = tokens[n:]
		if len(out) > 0 && slices.ContainsFunc(seen, func(earlier []token) bool { return endsWith(earlier, clause[1:]) }) {
			continue
		}
		if out = append(out, clause...); len(seen) < maxClauses {
			seen = append(seen, out[len(out)-n:])
		}
	}
	return out
}

// withoutAdjacentRepeats drops the pieces between commas that only say again what
// comes just before them.
func withoutAdjacentRepeats(tokens []token) []token {
	var separators []int // in out
	out := tokens[:0]
	for i, t := range tokens {
		if t.isMark(";,|") {
			separators = append(separators, len(out))
		}
		out = append(out, t)
		if i+1 < len(tokens) && !tokens[i+1].isMark(";,|") {
			continue
		}
		for n := len(separators) - 1; n >= max(0, len(separators)-maxPeriod); n-- {
			if at := separators[n]; endsWith(out[:at], out[at+1:]) {
				out, separators = out[:at], separators[:n]
				break
			}
		}
	}
	return out
}

func endsWith(tokens, end []token) bool {
	if len(end) > len(tokens) {
		return false
	}
	for i := 1; i <= len(end); i++ {
		if tokens[len(tokens)-i].text != end[len(end)-i].text {
			return false
		}
	}
	return true
}

// foldPlurals makes "# error occurred" and "# errors occurred" the same. Its result
// is only for comparing.
func foldPlurals(pattern string) string {
	if !strings.Contains(pattern, "#") {
		return pattern
	}
	words := strings.Split(pattern, " ")
	isValue := func(i int) bool { return i >= 0 && i < len(words) && strings.TrimRight(words[i], ".,:;)") == "#" }
	for i, w := range words {
		if !isValue(i-1) && !isValue(i-2) && !isValue(i+1) {
			continue
		}
		stem := strings.TrimRight(w, ".,:;)")
		switch marks := w[len(stem):]; {
		case stem == "are" || stem == "were" || stem == "have":
			words[i] = map[string]string{"are": "is", "were": "was", "have": "has"}[stem] + marks
		case len(stem) > 4 && strings.HasSuffix(stem, "ies"):
			words[i] = stem[:len(stem)-3] + "y" + marks
		case len(stem) > 3 && strings.HasSuffix(stem, "s"):
			words[i] = stem[:len(stem)-1] + marks
		}
	}
	return strings.Join(words, " ")
}

// sortClauses makes the order of joined errors no matter. What the first has before
// it, by its count of colons, was wrapped around them all and stays first.
func sortClauses(pattern string) string {
	if !strings.Contains(pattern, "; ") {
		return pattern
	}
	clauses := strings.Split(strings.TrimSuffix(strings.ReplaceAll(pattern, ".; ", "; "), "."), "; ")
	own := 0
	for _, clause := range clauses[1:] {
		own = max(own, strings.Count(clause, ": "))
	}
	wrapped := strings.Count(clauses[0], ": ") - own
	first := strings.SplitAfterN(clauses[0], ": ", max(wrapped, 0)+1)
	clauses[0] = first[len(first)-1]
	slices.Sort(clauses)
	return strings.Join(first[:len(first)-1], "") + strings.Join(clauses, "; ")
}
