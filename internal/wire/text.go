package wire

import (
	"encoding/json"
	"fmt"
	"math/big"
	"strconv"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

// Text gives the readable form of a header's value.
func Text(value any) string {
	switch v := value.(type) {
	case nil:
		return ""
	case string:
		return v
	case []byte:
		return string(v)
	case int64:
		return strconv.FormatInt(v, 10)
	case float32:
		return strconv.FormatFloat(float64(v), 'f', -1, 32)
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64)
	case time.Time:
		// Producers that put milliseconds here land far beyond what RFC 3339 can say.
		if v.Unix() < 0 || v.Unix() > lastRFC3339Second {
			return strconv.FormatInt(v.Unix(), 10)
		}
		return v.UTC().Format(time.RFC3339)
	case amqp.Decimal:
		scale := new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(v.Scale)), nil)
		return new(big.Rat).SetFrac(big.NewInt(int64(v.Value)), scale).FloatString(int(v.Scale))
	case amqp.Table, []any:
		text, _ := json.Marshal(jsonValue(v)) // jsonValue leaves nothing that could fail
		return string(text)
	default:
		return fmt.Sprint(v)
	}
}

const lastRFC3339Second = 253402300799 // 9999-12-31T23:59:59Z

func jsonValue(value any) any {
	switch v := value.(type) {
	case nil, bool, string:
		return v
	case amqp.Table:
		object := make(map[string]any, len(v))
		for key, item := range v {
			object[key] = jsonValue(item)
		}
		return object
	case []any:
		array := make([]any, len(v))
		for i, item := range v {
			array[i] = jsonValue(item)
		}
		return array
	case []byte, time.Time:
		return Text(v)
	default:
		text := Text(v)
		if json.Valid([]byte(text)) { // not NaN or an infinity
			return json.RawMessage(text)
		}
		return text
	}
}
