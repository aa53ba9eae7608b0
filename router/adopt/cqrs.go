package adopt

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"reflect"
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
	if cqrs.OriginalMessageFromCtx(msg.Context()) == nil || millrace.IsPermanent(err) {
		return err
	}
	body, _ := millrace.Body(msg) // which cqrs got in place of the payload, after middleware.Decompress
	for _, read := range []*message.Message{msg, {Metadata: msg.Metadata, Payload: body}} {
		if isBadJSON(read, err) || isBadProtobuf(read, err) {
			return millrace.Malformed(err)
		}
		if body == nil || bytes.Equal(body, msg.Payload) {
			break
		}
	}
	return err
}

// typeName is that of the event or command, unless the marshaler has a GenerateName.
func typeName(msg *message.Message) string {
	name := msg.Metadata["name"]
	return name[strings.LastIndex(name, ".")+1:]
}

func isBadJSON(msg *message.Message, err error) bool {
	var (
		syntax    *json.SyntaxError
		wrongType *json.UnmarshalTypeError
		wrongTime *time.ParseError
		notBase64 base64.CorruptInputError
	)
	switch body := msg.Payload; {
	case errors.As(err, &syntax):
		again := json.Unmarshal(body, new(json.RawMessage))
		return again != nil && again.Error() == syntax.Error()
	case errors.As(err, &wrongType):
		return !isOfAnotherType(wrongType, typeName(msg)) && hasToken(body, func(token json.Token, end int64) bool {
			return end == wrongType.Offset && strings.HasPrefix(wrongType.Value, kindOf(token))
		}) && bytes.Contains(bytes.ToLower(body), []byte(strings.ToLower(wrongType.Field[strings.LastIndex(wrongType.Field, ".")+1:])))
	case errors.As(err, &wrongTime):
		return hasToken(body, func(token json.Token, _ int64) bool { return token == wrongTime.Value })
	case errors.As(err, &notBase64):
		return hasToken(body, func(token json.Token, _ int64) bool {
			text, _ := token.(string)
			_, again := base64.StdEncoding.DecodeString(text)
			return errors.Is(again, notBase64)
		})
	default:
		return strings.Contains(err.Error(), "Time.UnmarshalJSON: ") && json.Valid(body)
	}
}

// isOfAnotherType reports whether e is about a field at the top of a struct that is not the named one.
func isOfAnotherType(e *json.UnmarshalTypeError, name string) bool {
	atTop := e.Field != "" && !strings.Contains(e.Field, ".")
	return atTop && (e.Struct == "" || name != strings.ToLower(name) && !strings.Contains(name, e.Struct))
}

// hasToken reports whether any token of a JSON text matches, given with the offset of its end.
func hasToken(body []byte, match func(token json.Token, end int64) bool) bool {
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.UseNumber()
	for {
		token, err := decoder.Token()
		if err != nil || match(token, decoder.InputOffset()) {
			return err == nil
		}
	}
}

// kindOf uses the words of [json.UnmarshalTypeError].
func kindOf(token json.Token) string {
	switch token := token.(type) {
	case json.Delim:
		if token == '[' {
			return "array"
		}
		return "object"
	case json.Number:
		return "number"
	case string:
		return "string"
	case bool:
		return "bool"
	}
	return "null"
}

func isBadProtobuf(msg *message.Message, err error) bool {
	// The gogo marshaler gives the second for a body that it cannot decode.
	if !errors.Is(err, proto.Error) && !errors.As(err, new(cqrs.NoProtoMessageError)) {
		return false
	}
	var named, bad bool
	protoregistry.GlobalTypes.RangeMessages(func(t protoreflect.MessageType) bool {
		if goType := reflect.TypeOf(t.Zero().Interface()); goType.Kind() == reflect.Pointer && goType.Elem().Name() == typeName(msg) {
			named, bad = true, proto.Unmarshal(msg.Payload, t.New().Interface()) != nil
		}
		return !bad
	})
	return bad || !named && !json.Valid(msg.Payload) && proto.Unmarshal(msg.Payload, &emptypb.Empty{}) != nil
}
