package testbroker

import (
	"net"
	"testing"
)

func TestAPortIsFreeAtOnceThoughAChildHasACopyOfItsListener(t *testing.T) {
	p, err := reservePort()
	must(t, err)
	defer p.release()
	l, err := p.listen()
	must(t, err)
	inherited, err := l.File()
	must(t, err)
	defer inherited.Close()

	must(t, stopListening(l))

	if conn, err := net.Dial("tcp4", p.addr()); err == nil {
		_ = conn.Close()
		t.Error("the port still takes connections")
	}
	must(t, p.checkFree())
}
