package wire

import (
	"bytes"
	"encoding/json"
	"hash/crc32"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// MetadataArrived records a checksum of a delivery's body, and the properties that
// describe that delivery alone. It tells them from those that the application set.
const MetadataArrived = "_amqp_arrived"

// ownProperties are in the record, in this order.
var ownProperties = [...]string{metadataContentType, metadataContentEncoding, metadataType, metadataReplyTo, metadataAppID, metadataTimestamp}

// noteArrival writes the record, if there is anything for it.
func noteArrival(md map[string]string, body []byte) {
	record, empty := make([]byte, 0, 128), true
	for _, key := range ownProperties {
		record, empty = append(append(record, md[key]...), '\n'), empty && md[key] == ""
	}
	if !empty {
		md[MetadataArrived] = string(append(record, checksum(body)...))
	}
}

func checksum(body []byte) string { return strconv.FormatUint(uint64(crc32.ChecksumIEEE(body)), 36) }

// arrived lists the properties in md that are still the delivery's, and gives its checksum.
func arrived(md map[string]string) (keys []string, sum string) {
	record, ok := md[MetadataArrived]
	if !ok {
		return nil, ""
	}
	values := strings.Split(record, "\n")
	for i, key := range ownProperties {
		// If a value has a line break, which is which cannot be told.
		if md[key] != "" && (len(values) != len(ownProperties)+1 || values[i] == md[key]) {
			keys = append(keys, key)
		}
	}
	return keys, values[len(values)-1]
}

// Outdated lists the properties in md that came with a delivery, and are not true of
// the message with this body. That has the delivery's UUID if same is set.
func Outdated(md map[string]string, body []byte, same bool) []string {
	keys, sum := arrived(md)
	if len(keys) == 0 {
		return nil
	}
	sameBody, encoding := sum == checksum(body), md[metadataContentEncoding]
	encoded := same && encoding != "" && mayBeEncoded(encoding, body)
	return slices.DeleteFunc(keys, func(key string) (holds bool) {
		switch key {
		case metadataContentType:
			saysJSON := strings.Contains(strings.ToLower(md[key]), "json")
			return sameBody || encoded || saysJSON && json.Valid(body) || same && !saysJSON && !isJSONObject(body)
		case metadataContentEncoding:
			return sameBody || encoded
		case metadataType:
			return sameBody || same
		default:
			return same
		}
	})
}

func isJSONObject(body []byte) bool { return bytes.HasPrefix(body, []byte("{")) && json.Valid(body) }

// CopyMetadata fills the metadata of a new message, less the properties that came
// with a delivery. What is set afterwards is sent, even if the delivery had the same.
func CopyMetadata(to, from map[string]string) {
	maps.Copy(to, from)
	keys, _ := arrived(from)
	for _, key := range append(keys, MetadataArrived) {
		delete(to, key)
	}
}

// IsNote reports whether key is one of the marshaler's own notes, which are not on the wire.
func IsNote(key string) bool {
	return key == MetadataOrigin || key == MetadataTypes || key == MetadataArrived || key == MetadataDelayServed
}
