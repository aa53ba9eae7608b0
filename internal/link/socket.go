package link

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/millrace-go/millrace"
)

const bufferSize = 64 << 10

// socket is what amqp091-go reads and writes. It does five things that the
// library does not:
//
//   - It closes itself when a read fails or the broker falls silent. The library
//     would first wait for a lock that a stuck writer holds.
//   - It merges small writes.
//   - It lets in deliveries on which the library would hang up; see frames.
//   - It drops frames that come too late for their channel; see closedChannels.
//   - It closes itself when the broker says that its token has expired; see expiry.
//
// It has no SetReadDeadline, so the library leaves the deadlines to it.
type socket struct {
	raw     net.Conn
	conn    net.Conn // raw, or TLS over it
	in      *frames
	tuner   tuner
	silence atomic.Int64 // how long a read may wait; 0 during the handshake
	err     atomic.Pointer[error]

	life          context.Context // ends when it is closed
	end           context.CancelFunc
	renewalEvents <-chan millrace.Event // nil without a token

	mu    sync.Mutex // guards out and corks
	out   *outbound
	corks int
}

func newSocket(raw net.Conn, secure *tls.Config) *socket {
	s := &socket{raw: raw, conn: raw}
	s.life, s.end = context.WithCancel(context.Background())
	if secure != nil {
		s.conn = tls.Client(raw, secure)
	}
	s.in = newFrames(bufio.NewReaderSize(wary{s}, bufferSize), &s.tuner)
	s.out = newOutbound(bufio.NewWriterSize(s.conn, bufferSize), &s.tuner)
	return s
}

// established ends the handshake and returns the frame size that was agreed.
func (s *socket) established(heartbeat time.Duration) int {
	s.silence.Store(int64(2 * heartbeat))
	_ = s.raw.SetReadDeadline(time.Now().Add(2 * heartbeat)) // for the read under way
	return int(s.tuner.agreed.Load())
}

func (s *socket) Read(p []byte) (int, error) {
	n, err := s.in.Read(p)
	return n, s.fail(err)
}

// wary reads the network, and gives up on a broker that has fallen silent.
type wary struct{ *socket }

func (w wary) Read(p []byte) (int, error) {
	if silence := w.silence.Load(); silence > 0 {
		_ = w.raw.SetReadDeadline(time.Now().Add(time.Duration(silence))) // fails only if Read will
	}
	n, err := w.conn.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("nothing heard from the broker for %v: %w", time.Duration(w.silence.Load()), err)
	}
	return n, err
}

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n, err := s.out.Write(p)
	if err == nil && s.corks == 0 {
		err = s.out.Flush()
	}
	return n, s.fail(err)
}

func (s *socket) cork() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.corks++
}

// uncork always flushes, so that overlapping batches cannot hold data back.
func (s *socket) uncork() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.corks--
	_ = s.fail(s.out.Flush()) // the reader learns of it and ends the connection
}

func (s *socket) Close() error {
	s.end()
	return s.raw.Close()
}

func (s *socket) abort() { _ = s.Close() }

func (s *socket) fail(err error) error {
	if err != nil {
		first := err
		s.err.CompareAndSwap(nil, &first)
		s.abort()
	}
	return err
}

// failure is the first error of a read or write.
func (s *socket) failure() error {
	if err := s.err.Load(); err != nil {
		return *err
	}
	return nil
}
