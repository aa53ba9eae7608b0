package millrace

import "github.com/ThreeDotsLabs/watermill/message"

// HeaderOrderKey is the metadata that names the messages which an outbox sends in
// order. It travels as a header, so that their consumer can keep that order.
const HeaderOrderKey = "millrace-order-key"

// OrderKey returns a message's [HeaderOrderKey]. Use it as the Key of a router's Order.
func OrderKey(msg *message.Message) string { return msg.Metadata[HeaderOrderKey] }
