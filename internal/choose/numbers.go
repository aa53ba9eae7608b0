package choose

import (
	"cmp"
	"fmt"

	"github.com/millrace-go/millrace/internal/match"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// longerNumbers counts the chosen letters that have a text only inside a longer number.
type longerNumbers struct {
	inError, inBody string

	count   int
	example string
}

func (n *longerNumbers) add(l deadletter.Letter) {
	longer := match.InsideNumber(n.inError, l.ErrorText())
	if longer == "" && match.HasNumberAtEdge(n.inBody) {
		text, _, _ := l.Text()
		longer = match.InsideNumber(n.inBody, text)
	}
	if longer != "" {
		n.count, n.example = n.count+1, cmp.Or(n.example, wire.Clip(longer, valueWidth))
	}
}

func (n *longerNumbers) remarks() []string {
	if n.count == 0 {
		return nil
	}
	return []string{fmt.Sprintf("Includes %s in which the text is part of a longer number, as in %q. A space beside the number leaves those out.", letters(n.count), n.example)}
}
