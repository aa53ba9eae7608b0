package codec

import (
	"cmp"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"sync"
)

// This file knows protobuf's generated types by reflection, since the library may not be linked.

type traits struct {
	generated      bool                  // it is such a type, or a pointer to one
	holdsGenerated bool                  // there is one anywhere in it
	fields         []reflect.StructField // of a struct that holds one
}

var traitsByType sync.Map

func traitsOf(t reflect.Type) traits {
	if found, ok := traitsByType.Load(t); ok {
		known, _ := found.(traits)
		return known
	}
	found := traits{holdsGenerated: holdsGenerated(t, map[reflect.Type]bool{})}
	found.generated = isGeneratedStruct(t) || t.Kind() == reflect.Pointer && isGeneratedStruct(t.Elem())
	if found.holdsGenerated && t.Kind() == reflect.Struct {
		found.fields = reflect.VisibleFields(t)
	}
	traitsByType.Store(t, found)
	return found
}

func isGenerated(pointer any) bool { return traitsOf(reflect.TypeOf(pointer)).generated }

// isGeneratedStruct is false of a struct that only embeds such a type.
func isGeneratedStruct(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && reflect.PointerTo(t).Implements(reflect.TypeFor[interface{ ProtoMessage() }]()) &&
		!slices.ContainsFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool { return f.Anonymous && f.Tag.Get("protobuf") == "" })
}

func holdsGenerated(t reflect.Type, seen map[reflect.Type]bool) bool {
	if seen[t] {
		return false
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return holdsGenerated(t.Elem(), seen)
	case reflect.Struct:
		return isGeneratedStruct(t) || slices.ContainsFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool {
			return f.IsExported() && holdsGenerated(f.Type, seen)
		})
	default:
		return false
	}
}

// skips reports whether a decoder would skip key, though it means a field of the struct t.
type skips func(t reflect.Type, key string) bool

// plainSkips is for encoding/json, which knows neither camel case nor the members of a oneof.
func plainSkips(t reflect.Type, key string) bool {
	if _, known := fieldFor(t, key, strings.EqualFold); known || !traitsOf(t).generated {
		return false
	}
	_, meant := fieldFor(t, key, isAlike)
	return meant || describes(t, key)
}

// protobufSkips is for protobuf's JSON decoder, which knows only two spellings.
func protobufSkips(t reflect.Type, key string) bool {
	f, meant := fieldFor(t, key, isAlike)
	tag := f.Tag.Get("protobuf")
	return meant && tag != "" && !strings.Contains(tag+",", "="+key+",") && !describes(t, key)
}

func isAlike(a, b string) bool {
	return strings.EqualFold(strings.ReplaceAll(a, "_", ""), strings.ReplaceAll(b, "_", ""))
}

func fieldFor(t reflect.Type, key string, matches func(name, key string) bool) (reflect.StructField, bool) {
	for _, f := range traitsOf(t).fields {
		if name, _, _ := strings.Cut(f.Tag.Get("json"), ","); f.IsExported() && matches(cmp.Or(name, f.Name), key) {
			return f, true
		}
	}
	return reflect.StructField{}, false
}

// lostIn returns a key in a JSON value that would be skipped in reading it as a t, if there is one.
func (skipped skips) lostIn(value any, t reflect.Type) (lost string) {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if !traitsOf(t).holdsGenerated || reflect.PointerTo(t).Implements(reflect.TypeFor[json.Unmarshaler]()) {
		return ""
	}
	if items, ok := value.([]any); ok && (t.Kind() == reflect.Slice || t.Kind() == reflect.Array) {
		for _, item := range items {
			lost = cmp.Or(lost, skipped.lostIn(item, t.Elem()))
		}
	}
	object, _ := value.(map[string]any)
	for key, item := range object {
		switch {
		case t.Kind() == reflect.Map:
			lost = cmp.Or(lost, skipped.lostIn(item, t.Elem()))
		case t.Kind() != reflect.Struct:
		case skipped(t, key):
			return key
		default:
			if f, found := fieldFor(t, key, isAlike); found {
				lost = cmp.Or(lost, skipped.lostIn(item, f.Type))
			}
		}
	}
	return lost
}

// describes reports whether the descriptor of a generated struct has a field of this name.
func describes(t reflect.Type, key string) bool {
	reflected := reflect.New(t).MethodByName("ProtoReflect")
	if !reflected.IsValid() { // it is from an older generator
		return false
	}
	fields := reflected.Call(nil)[0].MethodByName("Descriptor").Call(nil)[0].MethodByName("Fields").Call(nil)[0]
	name := []reflect.Value{reflect.ValueOf(key)}
	return !fields.MethodByName("ByJSONName").Call(name)[0].IsNil() || !fields.MethodByName("ByTextName").Call(name)[0].IsNil()
}
