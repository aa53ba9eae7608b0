package middleware

import (
	"context"

	"github.com/ThreeDotsLabs/watermill/message"
)

// Remember has [Dedup] keep result with the message's key, if the attempt
// succeeds, for [DedupConfig.OnDuplicate].
func Remember(msg *message.Message, result []byte) {
	if f := flightOf(msg); f != nil {
		f.remembered.Store(&result)
	}
}

func (f *flight) toRemember() []byte {
	if result := f.remembered.Load(); result != nil {
		return *result
	}
	return nil
}

func (d *deduper) answerDuplicate(msg *message.Message, key string) error {
	if d.OnDuplicate == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(msg.Context(), storeTimeout)
	defer cancel()
	var result []byte
	if err := protect(func() (err error) { result, err = d.Store.Result(ctx, key); return err }); err != nil {
		return err
	}
	d.report.Hook("OnDuplicate", func() { d.OnDuplicate(msg, result) })
	return nil
}
