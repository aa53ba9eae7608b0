package cause

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// This file judges a word by itself, without its neighbours.

// isValue is true of numbers, ids, addresses, hosts, paths and URLs.
func isValue(t *token) bool {
	w := t.text
	switch {
	case t.class != 0:
		return false
	case isLetters(w):
		return len(w) >= 6 && (isRandom(w) || w == "localhost")
	case w[0] == '.' && t.spaced, isPath(w), strings.Contains(w, "@"), isHostOrFile(w), isPrefixedID(w), isLocale(w):
		return true
	case strings.Contains(w, ":") && !strings.Contains(w, "::"): // a cache key, an ARN, a host and port
		return true
	case hasDigit(w):
		return !isNameWithDigits(w) && !isCode(w)
	}
	for part := range strings.FieldsFuncSeq(w, func(r rune) bool { return strings.ContainsRune("-_+.", r) }) {
		if len(part) >= 6 && isRandom(part) {
			return true
		}
	}
	return len(w) >= 8 && strings.Trim(w, "abcdefABCDEF-:") == ""
}

// isPath is false of Go's and PHP's package names, and of "i/o".
func isPath(w string) bool {
	if strings.Contains(w, `\`) {
		return w[0] == '.' || strings.HasPrefix(w, `\\`) || strings.Contains(w, `:\`) || isHostOrFile(w)
	}
	top, rest, ok := strings.Cut(w, "/")
	if !ok || strings.EqualFold(w, "i/o") || w == "and/or" || w == "read/write" {
		return false
	}
	return classOf(top)&goPackage == 0 || top == "image" || top == "text" || classOf(rest)&ordinary == 0
}

func isHostOrFile(w string) bool {
	dot := strings.LastIndexByte(w, '.')
	if dot < 0 || dot == len(w)-1 {
		return false
	}
	// order.Info is a field, and SCAN.PDF a file.
	end := w[dot+1:]
	return classOf(end)&ending != 0 && (isLower(end[0]) || len(end) > 2 && isCapitals(end) && !strings.HasPrefix(w, "System."))
}

// isPrefixedID knows ids such as cus_gsusDzSmZkyyhE, which need have no digit.
func isPrefixedID(w string) bool {
	prefix, id, ok := strings.Cut(w, "_")
	if !ok || prefix == "" || len(prefix) > 8 || !isLower(prefix[0]) || len(id) < 5 || !isLetters(id) {
		return false
	}
	if strings.ToLower(id[1:]) != id[1:] {
		return !isMadeOfWords(id) || classOf(prefix)&idPrefix != 0
	}
	return classOf(prefix)&idPrefix != 0 && !isOrdinary(id)
}

func isLocale(w string) bool {
	return len(w) == 5 && isLower(w[0]) && isLower(w[1]) && (w[2] == '-' || w[2] == '_') && isCapitals(w[3:])
}

// isRandom is true of letters that nobody could pronounce, or that keep changing case.
func isRandom(w string) bool {
	if len(w) >= 8 && strings.Trim(w, "abcdefABCDEF") == "" {
		return true
	}
	count, odd := 0, 0
	for part := range parts(w) {
		if count++; !isWordLike(part) {
			odd++
		}
	}
	if count == 1 {
		return odd == 1 && len(w) >= 8 && isLower(w[0])
	}
	return count >= 3 && odd*2 > count || count >= 4 && odd >= 2 && len(w) < count*4
}

func isWordLike(part string) bool {
	if classOf(part)&ordinary != 0 && len(part) > 1 || part[0] >= utf8.RuneSelf {
		return true
	}
	vowels, run := 0, 0
	for _, c := range []byte(part) {
		if run++; strings.IndexByte("aeiouyAEIOUY", c) >= 0 || c >= utf8.RuneSelf {
			vowels, run = vowels+1, 0
		} else if run > 5 {
			return false
		}
	}
	return vowels > 0 && len(part) >= 3 && (len(part) >= 5 || !isCapitals(part))
}

func isMadeOfWords(w string) bool {
	for part := range parts(w) {
		if !isOrdinary(part) {
			return false
		}
	}
	return true
}

// isNameWithDigits is true of ListObjectsV2, System.Int32 and oauth2.RetrieveError:
// each part with a digit is a known name, and the others are words.
func isNameWithDigits(w string) bool {
	if strings.Contains(w, "-") {
		return false
	}
	if strings.HasSuffix(w, "Exception") {
		return true
	}
	words := 0
	for part := range parts(strings.ReplaceAll(w, "OAuth", "Oauth")) {
		if hasDigit(part) && classOf(part)&technical == 0 {
			return false
		}
		if len(part) >= 3 && isWordLike(part) {
			words++
		} else if classOf(part) == 0 {
			words--
		}
	}
	return words > 0
}

// isCode is true of ORA-00001, E11000, ERR_42 and the HRESULT 0x80131904.
func isCode(w string) bool {
	if len(w) == 10 && strings.HasPrefix(w, "0x8") {
		return true
	}
	i := strings.IndexAny(w, "0123456789")
	if i < 1 || len(w)-i > 7 || !isNumber(strings.TrimRight(w[i:], "NEW")) {
		return false
	}
	prefix := strings.TrimRight(w[:i], "-_")
	return isCapitals(prefix) && classOf(prefix)&codePrefix != 0 && (len(prefix) > 2 || len(w)-i >= 3 && len(w)-i <= 5)
}

// isFailureName is true of timeout, NoSuchKey, card_declined and java.io.IOException.
func isFailureName(w string) bool {
	if strings.HasSuffix(w, "Exception") || strings.HasSuffix(w, "Error") || classOf(w)&(failure|grammar) == failure {
		return true
	}
	if !isIdentifier(w) || strings.Contains(w, ".") || hasDigit(w) || isRandom(w) {
		return false
	}
	for part := range parts(w) {
		if len(part) < len(w) && classOf(part)&failure != 0 {
			return true
		}
	}
	return false
}

// isIdentifier is true of what a program may call a column, a field or a type.
func isIdentifier(w string) bool {
	return w != "" && !isDigit(w[0]) && !strings.ContainsFunc(w, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(`_.\$`, r)
	})
}

// isTypeName is true of com.shop.Order, System.Int32 and App\Order, but not of Ann.Lee.
func isTypeName(w string) bool {
	last := w[strings.LastIndexAny(w, `.\`)+1:]
	qualified := strings.Count(w, ".")+strings.Count(w, `\`) > 1 || strings.HasPrefix(w, "System.") || strings.HasPrefix(w, `App\`)
	return qualified && isIdentifier(w) && len(last) > 1 && isUpper(last[0]) && !isCapitals(last) && !isValue(&token{text: w})
}

// isCapitalised is true of Yara, O'Brien, McKay and Müller-Lee, but not of NotFound.
func isCapitalised(w string) bool {
	first, size := utf8.DecodeRuneInString(w)
	if !unicode.IsUpper(first) || size == len(w) || isCapitals(w) {
		return false
	}
	previous := first
	for i, r := range w[size:] {
		if unicode.IsUpper(r) && unicode.IsLetter(previous) && !strings.HasPrefix(w, "Mc") && i > 1 || !unicode.IsLetter(r) && !strings.ContainsRune("-'’", r) {
			return false
		}
		previous = r
	}
	return true
}

// withoutNumbers turns orders_2030_01_pkey into orders_#_pkey and items[3] into items[#].
func withoutNumbers(name string) string {
	if !hasDigit(name) {
		return name
	}
	var b strings.Builder
	for name != "" {
		n := strings.IndexFunc(name, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
		if n < 0 {
			n = len(name)
		} else if n == 0 {
			_, n = utf8.DecodeRuneInString(name)
		}
		part := name[:n]
		if digits := n - len(strings.TrimRight(part, "0123456789")); hasDigit(part) && !isNameWithDigits(part) && (digits != 1 || n < 4 || hasDigit(part[:n-1])) {
			part = "#"
		}
		b.WriteString(part)
		name = name[n:]
	}
	return b.String()
}

func isDigit(c byte) bool        { return '0' <= c && c <= '9' }
func isUpper(c byte) bool        { return 'A' <= c && c <= 'Z' }
func isLower(c byte) bool        { return 'a' <= c && c <= 'z' }
func isAlphanumeric(c byte) bool { return isDigit(c) || isUpper(c) || isLower(c) }
func hasDigit(w string) bool     { return strings.ContainsFunc(w, unicode.IsDigit) }
func isNumber(w string) bool     { return consistsOf(w, unicode.IsDigit) }
func isLetters(w string) bool    { return consistsOf(w, unicode.IsLetter) }
func isCapitals(w string) bool   { return consistsOf(w, unicode.IsUpper) }

func consistsOf(w string, is func(rune) bool) bool {
	for _, r := range w {
		if !is(r) {
			return false
		}
	}
	return w != ""
}
