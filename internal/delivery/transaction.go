package delivery

import "errors"

// TxKey is the context key of the transaction that the inbox has open for a message.
type TxKey struct{}

// ErrBatchInTx is why a message cannot join a batch while it has such a transaction: a batch that
// fails is run again, and what it wrote in the transactions of the others would be committed twice.
var ErrBatchInTx = errors.New("the inbox cannot go round a batch handler, since its transaction is for one message")
