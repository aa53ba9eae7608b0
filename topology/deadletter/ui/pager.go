package ui

import (
	"net/url"
	"strconv"
)

// pager is one page of a list.
type pager struct {
	key          string
	number, size int

	From, To, Total             int
	First, Previous, Next, Last string // links, or "" where they lead nowhere
}

func newPager(query url.Values, key string, size int) *pager {
	number, _ := strconv.Atoi(query.Get(key)) // anything else is the first page
	return &pager{key: key, number: min(max(number, 1), 10_000_000), size: size}
}

func (p *pager) has(index int) bool { return index/p.size+1 == p.number }

// finish makes the links, which keep the other list where it is.
func (p *pager) finish(s *selection, total int, other *pager) {
	link := func(number int) string { return p.link(s, number, other) }
	last := max((total+p.size-1)/p.size, 1)
	p.From, p.To, p.Total = (p.number-1)*p.size+1, min(p.number*p.size, total), total
	if p.number > 1 {
		p.First, p.Previous = link(1), link(min(p.number-1, last))
	}
	if p.number < last {
		p.Next, p.Last = link(p.number+1), link(last)
	}
}

func (p *pager) link(s *selection, number int, other *pager, pairs ...string) string {
	return s.Link(append(pairs, p.key, strconv.Itoa(number), other.key, strconv.Itoa(other.number))...) + "#" + p.key
}
