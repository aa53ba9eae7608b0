package testbroker

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"syscall"
)

const (
	loopback = "127.0.0.1"

	// The range lies below the kernel's ephemeral ports, so no outgoing
	// connection takes a port while its server is down.
	firstPort = 16000
	portCount = 9000
)

// port is a TCP port that no other user of this package will pick. The claim is
// the UDP port of the same number: it holds across processes, leaves the TCP
// port free for the server, and ends with its owner.
type port struct {
	number int
	claim  net.PacketConn
}

func reservePort() (port, error) {
	var err error
	for range 200 {
		p := port{number: firstPort + rand.IntN(portCount)}
		if p.claim, err = net.ListenPacket("udp4", p.addr()); err != nil {
			continue
		}
		if err = p.checkFree(); err == nil {
			return p, nil
		}
		p.release()
	}
	return port{}, fmt.Errorf("find a free port: %w", err)
}

func (p port) String() string { return strconv.Itoa(p.number) }

func (p port) addr() string { return net.JoinHostPort(loopback, p.String()) }

func (p port) release() {
	if p.claim != nil {
		_ = p.claim.Close()
	}
}

func (p port) listen() (*net.TCPListener, error) {
	return net.ListenTCP("tcp4", &net.TCPAddr{IP: net.ParseIP(loopback), Port: p.number})
}

// stopListening frees the port at once. Close alone does not while another test
// starts a process, which has a copy of every socket until its exec.
func stopListening(l *net.TCPListener) error {
	if raw, err := l.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = syscall.Shutdown(int(fd), syscall.SHUT_RDWR) }) // only Linux allows it
	}
	return l.Close()
}

func (p port) checkFree() error {
	l, err := p.listen()
	if err != nil {
		return err
	}
	return stopListening(l)
}

func (p port) checkOpen() error {
	conn, err := net.Dial("tcp4", p.addr())
	if err != nil {
		return err
	}
	return conn.Close()
}
