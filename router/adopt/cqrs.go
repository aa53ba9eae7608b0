package adopt

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/cqrs"
	"github.com/ThreeDotsLabs/watermill/message"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/millrace-go/millrace"
)

// markUndecodable makes err final if it is that of a cqrs marshaler. cqrs returns those as they
// are, like a handler's, which may have failed to decode something else and be worth a retry. So
// the body must show the same fault.
func markUndecodable(msg *message.Message, err error) error {
	if cqrs.OriginalMessageFromCtx(msg.Context()) == nil || millrace.IsPermanent(err) || !isBadJSON(msg.Payload, err) && !isBadProtobuf(msg, err) {
		return err
	}
	return millrace.Malformed(err)
}

func isBadJSON(body []byte, err error) bool {
	var (
		syntax    *json.SyntaxError
		wrongType *json.UnmarshalTypeError
		wrongTime *time.ParseError
	)
	switch {
	case errors.As(err, &syntax):
		again := json.Unmarshal(body, new(json.RawMessage))
		return again != nil && again.Error() == syntax.Error()
	case errors.As(err, &wrongType):
		var value any
		return wrongType.Offset <= int64(len(body)) && json.Unmarshal(body, &value) == nil && hasValue(value, wrongType)
	case errors.As(err, &wrongTime):
		return json.Valid(body) && bytes.Contains(body, []byte(strconv.Quote(wrongTime.Value)))
	}
	return json.Valid(body) && strings.HasPrefix(err.Error(), "Time.UnmarshalJSON: ")
}

// hasValue reports whether a JSON value has, at the error's field, a value of the kind that it names.
// The error leaves the indexes of arrays and the keys of maps out, and names embedded structs.
func hasValue(value any, e *json.UnmarshalTypeError) bool {
	kind, _, _ := strings.Cut(e.Value, " ")
	field := e.Field[strings.LastIndex(e.Field, ".")+1:]
	var search func(value any, within bool) bool
	search = func(value any, within bool) bool {
		switch v := value.(type) {
		case map[string]any:
			for key, item := range v {
				if field != "" && search(item, within || strings.EqualFold(key, field)) {
					return true
				}
			}
			return within && kind == "object"
		case []any:
			return within && kind == "array" || slices.ContainsFunc(v, func(item any) bool { return search(item, within) })
		case string:
			return within && kind == "string"
		case float64:
			return within && kind == "number"
		case bool:
			return within && kind == "bool"
		}
		return false
	}
	return search(value, field == "")
}

func isBadProtobuf(msg *message.Message, err error) bool {
	// The gogo marshaler gives the second for a body that it cannot decode.
	if !errors.Is(err, proto.Error) && !errors.As(err, new(cqrs.NoProtoMessageError)) {
		return false
	}
	bad := proto.Unmarshal(msg.Payload, &emptypb.Empty{}) != nil
	name := msg.Metadata["name"] // of its Go type, unless the marshaler has a GenerateName
	name = name[strings.LastIndex(name, ".")+1:]
	protoregistry.GlobalTypes.RangeMessages(func(t protoreflect.MessageType) bool {
		if goType := reflect.TypeOf(t.Zero().Interface()); !bad && goType.Kind() == reflect.Pointer && goType.Elem().Name() == name {
			bad = proto.Unmarshal(msg.Payload, t.New().Interface()) != nil
		}
		return !bad
	})
	return bad
}
