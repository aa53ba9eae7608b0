package testrig

import (
	"context"

	"github.com/ThreeDotsLabs/watermill/message"
)

// MessageWith returns an empty message that has ctx as its context.
func MessageWith(ctx context.Context, id string) *message.Message {
	msg := message.NewMessage(id, nil)
	msg.SetContext(ctx)
	return msg
}
