package ui

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/millrace-go/millrace/internal/choose"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	maxPreviews = 256
	maxWeight   = 1_000_000 // of all but the latest, in letters
	groupWeight = 10        // a cause takes about as much memory as so many letters
)

// preview is the letters that a visitor was asked about. Once it is kept, it is only read.
type preview struct {
	deadletter.Preview
	id     string
	on     *selection
	choice *choose.Choice
	look   look
	trial  trial
	newest time.Time
	sum    uint64 // of the Refs' hashes, so the order does not matter
	weight int

	origins  choose.Origins
	ticks    map[string]int    // how many more of each Ref may be added
	failedIn map[string]string // by Ref, for those that were ticked
	twins    int               // letters that were passed over, though they have a ref of the address
}

func newPreview(s *selection, c *choose.Choice) *preview {
	p := &preview{id: rand.Text(), on: s, choice: c, failedIn: map[string]string{}, ticks: map[string]int{}}
	for _, ref := range s.Values["ref"] {
		p.ticks[ref]++
	}
	return p
}

// add takes one letter for each ref in the address, though identical letters share theirs.
func (p *preview) add(l deadletter.Letter) {
	left, ticked := p.ticks[l.Ref]
	if ticked && left == 0 || p.on.Has("ref") && p.Count() == len(p.on.Values["ref"]) {
		p.twins++
		return
	}
	if ticked {
		p.ticks[l.Ref]--
		p.failedIn[l.Ref], _ = choose.QueueOf(l)
	}
	p.Add(l)
	p.trial.add(l)
	p.origins.Add(l)
	hash := sha256.Sum256([]byte(l.Ref))
	p.sum += binary.BigEndian.Uint64(hash[:])
	if l.Last.After(p.newest) {
		p.newest = l.Last
	}
}

// needsConsent tells a deletion that would take the letters of several services.
func (p *preview) needsConsent(action string) bool {
	return action == actionDelete && len(p.origins.List(p.on.WorkQueue())) > 1
}

// digest lets a replica that did not make the preview check that it has found the same letters.
func (p *preview) digest() string { return strconv.FormatUint(p.sum, 16) }

// previews are the latest that were shown.
type previews struct {
	mu   sync.Mutex
	kept []*preview // oldest first
}

func (ps *previews) keep(p *preview) {
	p.weight, p.look.snapshot = p.Count()+groupWeight*len(p.Groups()), nil
	ps.mu.Lock()
	defer ps.mu.Unlock()
	first, weight := len(ps.kept), 0
	for ; first > 0 && len(ps.kept)-first < maxPreviews-1; first-- {
		if weight += ps.kept[first-1].weight; weight > maxWeight {
			break
		}
	}
	ps.kept = append(slices.Delete(ps.kept, 0, first), p)
}

// find returns nil unless the preview is kept, and is of the queue of s.
func (ps *previews) find(s *selection, id string) *preview {
	if p := ps.findForAny(s, id); p != nil && p.on.WorkQueue() == s.WorkQueue() {
		return p
	}
	return nil
}

// findForAny is find for any work queue of the dead-letter queue.
func (ps *previews) findForAny(s *selection, id string) *preview {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, p := range ps.kept {
		if p.id == id && p.on.Name() == s.Name() {
			return p
		}
	}
	return nil
}
