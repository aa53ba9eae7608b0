package pg

import (
	"encoding/hex"
	"fmt"
	"reflect"
	"strings"
	"time"
)

// parameter turns what drivers disagree about into NULL or text.
func parameter(arg any) any {
	switch arg := arg.(type) {
	case []byte:
		if arg == nil {
			return nil
		}
		return arg
	case *time.Time:
		if arg == nil {
			return nil
		}
		return *arg
	case time.Duration: // in two units, since before version 15 each must fit 32 bits
		return fmt.Sprintf("%d hours %.6f seconds", arg/time.Hour, (arg % time.Hour).Seconds())
	}
	if slice := reflect.ValueOf(arg); slice.Kind() == reflect.Slice {
		return array(slice)
	}
	return arg
}

var escaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func array(slice reflect.Value) string {
	text := []byte{'{'}
	for i := range slice.Len() {
		if i > 0 {
			text = append(text, ',')
		}
		switch element := parameter(slice.Index(i).Interface()).(type) {
		case nil:
			text = append(text, "NULL"...)
		case []byte:
			text = append(hex.AppendEncode(append(text, `"\\x`...), element), '"')
		case time.Time:
			text = append(element.UTC().AppendFormat(append(text, '"'), "2006-01-02 15:04:05.999999Z"), '"')
		default:
			text = append(text, `"`+escaper.Replace(fmt.Sprint(element))+`"`...)
		}
	}
	return string(append(text, '}'))
}
