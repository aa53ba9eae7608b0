package cause

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxDepth bounds how far quotes and brackets nest. Deeper ones are punctuation.
const maxDepth = 8

type kind uint8

const (
	none    kind = iota // before the first token and after the last
	word                // also a number, a path, a URL or an address
	mark                // punctuation; a line end is ";"
	quote               // text is what stands between the quotes
	bracket             // text is the opening bracket

	// The rules turn quotes, brackets and some words into these.
	value // shown as #
	kept  // a code, a name or an inner error, which tells causes apart
)

type token struct {
	kind   kind
	spaced bool  // white space comes before it
	class  class // of a word
	opener rune  // of a quote
	text   string
	inner  []token // of a bracket
}

func (t *token) is(c class) bool { return t.class&c != 0 }

func (t *token) isMark(marks string) bool {
	return t.kind == mark && len(t.text) == 1 && strings.Contains(marks, t.text)
}

func (t *token) isWord(words ...string) bool {
	for _, w := range words {
		if t.kind == word && len(w) == len(t.text) && strings.EqualFold(w, t.text) {
			return true
		}
	}
	return false
}

// closers has the closing quote for each opening one.
var closers = map[rune]rune{'"': '"', '\'': '\'', '`': '`', '“': '”', '‘': '’', '«': '»', '„': '“', '「': '」'}

type tokenizer struct {
	text string
	pos  int

	// unclosed has the opening quotes that nothing further on closes. Looking only
	// once for each keeps the work linear.
	unclosed string
}

func tokenize(text string, depth int) []token {
	z := tokenizer{text: text}
	tokens, _ := z.list(make([]token, 0, min(len(text)/4+2, 256)), depth, false)
	return tokens
}

// list reads to the end of the text or, if it is inside a bracket, of that.
func (z *tokenizer) list(tokens []token, depth int, inside bool) (_ []token, closed bool) {
	spaced := false
	for z.pos < len(z.text) {
		rest := z.text[z.pos:]
		r, size := utf8.DecodeRuneInString(rest)
		t := token{kind: mark, text: rest[:size], spaced: spaced}
		spaced = false
		if n := wordLength(rest); n > 0 {
			t.kind, t.text, t.class, size = word, rest[:n], classOf(rest[:n]), n
		} else if r == ',' || r == ';' {
			t.spaced = false
		} else if r == '\n' {
			t.text, t.spaced, spaced = ";", false, true
		} else if unicode.IsSpace(r) {
			z.pos, spaced = z.pos+size, true
			continue
		} else if inside && strings.ContainsRune(")]}", r) {
			z.pos++
			return tokens, true
		} else if text, n := z.quoted(r); n > 0 {
			t.kind, t.text, t.opener, size = quote, text, r, n
		} else if name, text, n := element(rest); n > 0 {
			tokens = append(tokens, token{kind: word, text: name, class: classOf(name), spaced: true}, token{kind: mark, text: "="})
			t, size = token{kind: quote, text: text, opener: '"'}, n
		} else if depth < maxDepth && strings.ContainsRune("([{", r) {
			z.pos++
			tokens = z.bracketed(tokens, t, depth)
			continue
		}
		tokens = append(tokens, t)
		z.pos += size
	}
	return tokens, false
}

func (z *tokenizer) bracketed(tokens []token, open token, depth int) []token {
	inner, closed := z.list(nil, depth+1, true)
	// Bodies and lists are often cut short, but a lone parenthesis is only that.
	if !closed && open.text == "(" {
		return append(append(tokens, open), inner...)
	}
	open.kind, open.inner = bracket, inner
	return append(tokens, open)
}

// quoted returns the text of a quotation that starts here, and its length with the
// quotes. An apostrophe neither opens one nor closes it.
func (z *tokenizer) quoted(opener rune) (text string, n int) {
	if opener < utf8.RuneSelf && opener != '"' && opener != '\'' && opener != '`' {
		return "", 0
	}
	closer, ok := closers[opener]
	single := opener == '\'' || opener == '‘'
	if !ok || strings.ContainsRune(z.unclosed, opener) || opener != '`' && opener < utf8.RuneSelf && z.followsWord() {
		return "", 0
	}
	start := z.pos + utf8.RuneLen(opener)
	// Spring and Jackson put quotes around JSON without escaping its own.
	if opener == '"' && strings.HasPrefix(z.text[start:], `{"`) && !strings.Contains(z.unclosed, "{") {
		if i := strings.Index(z.text[start:], `}"`); i >= 0 {
			return z.text[start : start+i+1], i + 3
		}
		z.unclosed += "{"
	}
	escaped := false
	for i, r := range z.text[start:] {
		if end := start + i + utf8.RuneLen(r); r == closer && !escaped && (!single || !continuesName(z.text[end:])) {
			return z.text[start : start+i], end - z.pos
		}
		// Single quotes are often around a Windows folder, with its last backslash.
		escaped = r == '\\' && !escaped && (!single || i == 0)
	}
	z.unclosed += string(opener)
	return "", 0
}

// followsWord is false after the b, N or u that some languages put before a string.
func (z *tokenizer) followsWord() bool {
	before := z.text[:z.pos]
	n := len(before)
	return n > 0 && isAlphanumeric(before[n-1]) && (n > 1 && isAlphanumeric(before[n-2]) || !strings.Contains("bNu", before[n-1:]))
}

// continuesName is true of what follows the apostrophe in O'Brien.
func continuesName(rest string) bool {
	r, _ := utf8.DecodeRuneInString(rest)
	return unicode.IsLetter(r) && !isIdeograph(r) || unicode.IsDigit(r) || r == '\''
}

// element reads <Name>text</Name>, which the rules take as Name="text".
func element(rest string) (name, text string, n int) {
	if rest[0] != '<' {
		return "", "", 0
	}
	end := strings.IndexByte(rest[1:], '<') + 1
	name, text, ok := strings.Cut(rest[1:max(end, 1)], ">")
	if closing := "</" + name + ">"; ok && name != "" && strings.HasPrefix(rest[end:], closing) {
		return name, text, end + len(closing)
	}
	return "", "", 0
}

// wordLength measures the word at the start of text, with all that joins the parts
// of a number, a name, a path or an address. It is 0 if none starts there.
func wordLength(text string) (end int) {
	first, _ := utf8.DecodeRuneInString(text)
	joined := 0 // marks since the last letter or digit
	for i, r := range text {
		switch {
		case r == '_' || unicode.IsLetter(r) || unicode.IsNumber(r) || unicode.IsMark(r):
			if isIdeograph(r) != isIdeograph(first) { // these scripts put no spaces around a value
				return end
			}
			end, joined = i+utf8.RuneLen(r), 0
		case i == 0 && !strings.ContainsRune(`/\.~-+$€£¥*@`, r) && !strings.HasPrefix(text, "::"), joined >= 3:
			return end
		case r == ':' && strings.HasPrefix(text[i:], "://"):
			return i + urlLength(text[i:])
		case r == '?' && end == i && i+1 < len(text) && isAlphanumeric(text[i+1]) && strings.Contains(text[:i], "/"):
			return i + urlLength(text[i:])
		case r == ':' && end == i && i < 32 && endsKey(text[:i], text[i+1:]):
			return end
		case r == '\'' || r == '’':
			if end != i || i+utf8.RuneLen(r) == len(text) || !continuesName(text[i+utf8.RuneLen(r):]) || i == 1 && strings.ContainsRune("bu", first) {
				return end
			}
			joined++
		case r == '=' && i >= 20 && strings.ContainsAny(text[:i], "0123456789+/") && endsPadding(text[i:]):
			return len(text) - len(strings.TrimLeft(text[i:], "="))
		case strings.ContainsRune(`-./\:@+%~$€£¥*&^`, r):
			if joined++; r == '/' && end > 0 {
				end = i + 1
			}
		default:
			return end
		}
	}
	return end
}

// endsKey tells the colon in "code:404" and "db:timeout" from that in "cart:17".
func endsKey(key, rest string) bool {
	if len(key) < 2 || rest == "" || rest[0] == ':' || rest[0] == ' ' || !isIdentifier(key) || hasDigit(key) {
		return false
	}
	next := strings.IndexFunc(rest[:min(len(rest), 24)]+" ", func(r rune) bool { return !unicode.IsLetter(r) })
	return key != strings.ToLower(key) || keyClass(key)&(codeKey|textKey) != 0 || classOf(rest[:next])&(failure|grammar) != 0
}

// endsPadding is true of the = that ends base64.
func endsPadding(rest string) bool {
	rest = strings.TrimPrefix(rest[1:], "=")
	return rest == "" || strings.IndexByte(" ,;:)]}\n", rest[0]) >= 0
}

func urlLength(text string) int {
	open := 0
	end := strings.IndexFunc(text, func(r rune) bool {
		switch r {
		case '(', '[', '{':
			open++
		case ')', ']', '}':
			open--
		}
		return open < 0 || unicode.IsSpace(r) || strings.ContainsRune("\"`<>", r)
	})
	if end < 0 {
		end = len(text)
	}
	return 1 + len(strings.TrimRight(text[1:end], ".,:;'"))
}

func isIdeograph(r rune) bool {
	return r >= 0x3040 && unicode.In(r, unicode.Han, unicode.Hiragana, unicode.Katakana, unicode.Hangul)
}

func render(tokens []token) string {
	size := 0
	for i := range tokens {
		size += len(tokens[i].text) + 1
	}
	var b strings.Builder
	b.Grow(size)
	for i := range tokens {
		if tokens[i].spaced && i > 0 {
			b.WriteByte(' ')
		}
		b.WriteString(tokens[i].text)
	}
	return b.String()
}
