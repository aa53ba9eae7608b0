//go:build slow

package rpc_test

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrelease"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/router/rpc"
)

const releasedClient = `package main

import (
	"context"
	"fmt"
	"os"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/router/rpc"
)

func main() {
	client, _ := rpc.NewClient(rpc.ClientConfig{Connection: millrace.Connection{URLs: []string{os.Args[1]}}})
	defer client.Close()
	for n := range 3 {
		text, err := rpc.Call[string](context.Background(), client, rpc.Target{Queue: os.Args[2]}, n)
		fmt.Println(len(text), err)
	}
}
`

func TestSlowAClientOfTheEarlierReleaseReadsEveryReply(t *testing.T) {
	w := newWorld(t)
	w.serve(router.Consumer{}, rpc.NewCommand("", func(_ *message.Message, n int) (string, error) {
		return strings.Repeat("x", 2000), []error{nil, errNotFound, millrace.Discard(errBoom)}[n]
	}))
	got, err := exec.CommandContext(t.Context(), testrelease.Build(t, releasedClient), w.Node.URL(), w.Queue.Name).Output()
	if string(got) != "2000 <nil>\n0 rpc: the server failed (permanent): not_found\n0 rpc: the server failed (discarded): boom\n" {
		t.Errorf("%s%v", got, err)
	}
}
