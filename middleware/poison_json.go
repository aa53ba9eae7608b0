package middleware

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/tidwall/gjson"

	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/errtype"
)

// Limits that keep a small body from costing the schema validator a great deal.
const (
	maxDigits = 1000 // of a number, and its exponent: it computes 1e999999 exactly
	maxDepth  = 128  // its errors grow with the square of the depth
)

type jsonCheck struct {
	schema *jsonschema.Schema // nil: the syntax only
}

func newJSONCheck(schema []byte) (*jsonCheck, error) {
	if len(schema) == 0 {
		return &jsonCheck{}, nil
	}
	compiled, err := compileSchema(schema)
	if err != nil {
		return nil, fmt.Errorf("middleware: Poison.Schema is not a usable JSON Schema: %w", err)
	}
	return &jsonCheck{schema: compiled}, nil
}

func compileSchema(source []byte) (*jsonschema.Schema, error) {
	const url = "millrace:///schema.json"
	text, err := codec.JSONText("", source)
	if err != nil {
		return nil, err
	}
	document, err := jsonschema.UnmarshalJSON(bytes.NewReader(text))
	if err != nil {
		return nil, err
	}
	compiler := jsonschema.NewCompiler()
	compiler.UseLoader(noLoader{})
	if err := compiler.AddResource(url, document); err != nil {
		return nil, err
	}
	return compiler.Compile(url)
}

type noLoader struct{}

func (noLoader) Load(string) (any, error) {
	return nil, errors.New("other documents are not fetched: copy it into the schema's $defs")
}

func (c *jsonCheck) check(body codec.Body) error {
	text, err := body.JSONText()
	if err != nil {
		return fmt.Errorf("the body is not JSON: %w", err)
	}
	switch string(bytes.Trim(text, " \t\r\n")) {
	case "":
		return errors.New("the body is empty")
	case "null":
		return errors.New("the body is null")
	}
	if !validJSON(text) {
		return syntaxError(text)
	}
	if c.schema == nil {
		return nil
	}
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(text))
	if err != nil {
		return err
	}
	if err := checkCost(value, 0); err != nil {
		return err
	}
	return c.schema.Validate(value)
}

// validJSON prefers gjson, which is several times as fast but recurses without
// limit, wherever there are too few brackets for that to matter.
func validJSON(text []byte) bool {
	const safeDepth = 10_000 // also encoding/json's limit
	if len(text) <= safeDepth || bytes.Count(text, []byte("["))+bytes.Count(text, []byte("{")) <= safeDepth {
		return gjson.ValidBytes(text)
	}
	return json.Valid(text)
}

func syntaxError(text []byte) error {
	err := json.Unmarshal(text, new(json.RawMessage))
	if syntax, ok := errtype.As[*json.SyntaxError](err); ok {
		return fmt.Errorf("the body is not JSON, at byte %d: %w", syntax.Offset, err)
	}
	return fmt.Errorf("the body is not JSON: %w", err)
}

func checkCost(value any, depth int) error {
	var items iter.Seq[any]
	switch v := value.(type) {
	case json.Number:
		exponent := 0
		if i := strings.IndexAny(string(v), "eE"); i >= 0 {
			exponent, _ = strconv.Atoi(string(v[i+1:])) // out of range: the nearest int
		}
		if len(v) > maxDigits || exponent > maxDigits || exponent < -maxDigits {
			return fmt.Errorf("the body has a number whose length or exponent is over %d", maxDigits)
		}
		return nil
	case []any:
		items = slices.Values(v)
	case map[string]any:
		items = maps.Values(v)
	default:
		return nil
	}
	if depth >= maxDepth {
		return fmt.Errorf("the body is nested over %d deep", maxDepth)
	}
	for item := range items {
		if err := checkCost(item, depth+1); err != nil {
			return err
		}
	}
	return nil
}
