package framework

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/millrace-go/millrace/internal/wire"
)

const (
	maxPHPDepth = 4096 // PHP's own limit

	// Values are kept down to the properties of a stamp's properties, and only so many of each list.
	keptDepth = 5
	keptItems = 1000
)

// phpValue is a value in the form of PHP's serialize.
type phpValue struct {
	key   string     // in its array or object, without the class that a private property has before it
	text  string     // of a string or a number
	items []phpValue // of an array or object

	keyStart, start, end int // offsets in the text
	number, lastNumber   int // by which references name it, and the last value inside it
}

func (v phpValue) get(key string) phpValue {
	for _, item := range v.items {
		if item.key == key {
			return item
		}
	}
	return phpValue{}
}

// phpReference is the number in r:N; or R:N;.
type phpReference struct{ start, end, target int }

type phpParser struct {
	text     string
	at       int
	failed   bool
	numbered int
	skipping bool // it only checks what it reads

	references []phpReference

	// A class may write data of its own, which has numbered values that cannot be counted.
	firstOpaque     int
	hiddenReference bool
}

var looksLikeReference = regexp.MustCompile(`[;{][rR]:\d+;`)

func (p *phpParser) value(depth int) phpValue {
	v := phpValue{start: p.at, number: p.numbered + 1}
	if p.failed = p.failed || depth > maxPHPDepth || p.at >= len(p.text); p.failed {
		return v
	}
	kind := p.text[p.at]
	if p.at++; kind != 'R' {
		p.numbered++
	}
	if kind != 'N' {
		p.expect(":")
	}
	switch kind {
	case 'N':
		p.expect(";")
	case 'b', 'i', 'd':
		v.text = p.until(";")
	case 'r', 'R':
		start := p.at
		target := p.count(";")
		p.references = append(p.references, phpReference{start, p.at - 1, target})
	case 's', 'E':
		v.text = p.sized(`"`, `";`)
	case 'C':
		p.sized(`"`, `":`)
		p.hiddenReference = looksLikeReference.MatchString(p.sized("{", "}")) || p.hiddenReference
		if p.firstOpaque == 0 {
			p.firstOpaque = v.start
		}
	case 'O':
		p.sized(`"`, `":`)
		v.items = p.items(depth)
	case 'a':
		v.items = p.items(depth)
	default:
		p.failed = true
	}
	v.end, v.lastNumber = p.at, p.numbered
	return v
}

func (p *phpParser) items(depth int) (items []phpValue) {
	n, skipping := p.count(":"), p.skipping
	for p.expect("{"); n > 0 && !p.failed; n-- {
		keyStart := p.at
		key := p.key()
		// The message, beside the stamps, may be large.
		p.skipping = skipping || depth >= keptDepth || depth == 0 && key != "stamps" || depth > 1 && len(items) >= keptItems
		keep := !p.skipping
		if item := p.value(depth + 1); keep {
			item.key, item.keyStart = key, keyStart
			items = append(items, item)
		}
	}
	p.skipping = skipping
	p.expect("}")
	return items
}

func (p *phpParser) key() string {
	if strings.HasPrefix(p.text[p.at:], "i:") {
		return p.until(";")
	}
	p.expect("s:")
	key := p.sized(`"`, `";`)
	return key[strings.LastIndexByte(key, 0)+1:]
}

func (p *phpParser) expect(text string) {
	if p.failed = p.failed || !strings.HasPrefix(p.text[p.at:], text); !p.failed {
		p.at += len(text)
	}
}

func (p *phpParser) until(end string) string {
	text, _, found := strings.Cut(p.text[p.at:], end)
	if p.failed = p.failed || !found; p.failed {
		return ""
	}
	p.at += len(text) + len(end)
	return text
}

func (p *phpParser) count(end string) int {
	n, err := strconv.ParseUint(p.until(end), 10, 31)
	p.failed = p.failed || err != nil
	return int(n)
}

// sized reads a length, and so many bytes between the two marks.
func (p *phpParser) sized(before, after string) string {
	n := p.count(":")
	p.expect(before)
	if p.failed = p.failed || n > len(p.text)-p.at; p.failed {
		return ""
	}
	text := p.text[p.at : p.at+n]
	p.at += n
	p.expect(after)
	return text
}

// zones saves reading a file for every message.
var zones, _ = lru.New[string, *time.Location](64) // the size is positive

// phpTime reads a DateTime, whose zone is an offset or a region's name.
func phpTime(date, zone string) time.Time {
	if t := wire.ParseTime(date + " " + zone); !t.IsZero() || len(zone) > wire.MaxShortString {
		return t
	}
	location, known := zones.Get(zone)
	if !known {
		location, _ = time.LoadLocation(zone) // unknown: nil
		zones.Add(strings.Clone(zone), location)
	}
	if location == nil {
		return time.Time{}
	}
	t, _ := time.ParseInLocation(time.DateTime, date, location) // unreadable: the zero time
	return t
}
