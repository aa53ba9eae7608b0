package codec_test

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/millrace-go/millrace/internal/codec"
)

func TestMsgpackHonoursJSONTags(t *testing.T) {
	const body = "\x81\xa8order_id\x07"
	for _, contentType := range []string{msgpackType, "Application/X-MsgPack", "application/vnd.msgpack; v=1"} {
		decodes(t, contentType, body, order{ID: 7})
	}
	if got, err := codec.Encode(msgpackType, order{ID: 7}); string(got) != body {
		t.Errorf("Encode = %q, %v", got, err)
	}
}

func TestMsgpackReadsValuesOfEveryWidth(t *testing.T) {
	type all struct {
		Ints    []int64
		Floats  []float64
		Small   float32
		Texts   []string
		Blobs   [][]byte
		Times   []time.Time
		Long    []bool
		Wide    map[int]bool
		Nothing *int
	}
	value := all{
		Ints:   []int64{1, -1, 200, -100, 60_000, -30_000, 1 << 31, -1 << 30, math.MaxInt64, math.MinInt64},
		Floats: []float64{0.1},
		Small:  0.5,
		Times:  []time.Time{time.Unix(1, 0), time.Unix(1, 1), time.Unix(1<<40, 1)},
		Long:   make([]bool, 70_000),
		Wide:   map[int]bool{},
	}
	for _, n := range []int{1, 40, 300, 70_000} {
		value.Texts = append(value.Texts, strings.Repeat("a", n))
		value.Blobs = append(value.Blobs, make([]byte, n))
		value.Wide[n] = true
	}
	for n := range 20 {
		value.Wide[n] = true
	}
	roundTrips(t, msgpackType, value)
}

func TestMsgpackThatClaimsMoreThanItHoldsIsRefused(t *testing.T) {
	for _, body := range []string{
		"\xdd\xff\xff\xff\xff", "\xdf\xff\xff\xff\xff", "\xdb\xff\xff\xff\xff", "\xc6\xff\xff\xff\xff", "\xc9\xff\xff\xff\xff\x01",
		"\x81\xa1a\xdd\xff\xff\xff\xff", "\xdd\xff", "\xcf\x00",
	} {
		refuses[any](t, msgpackType, body, "ends inside a value")
		refuses[[]order](t, msgpackType, body, "ends inside a value")
	}
}

func TestMsgpackLengthInsideAnExtensionIsNotBelieved(t *testing.T) {
	refuses[map[string]any](t, msgpackType, "\xd7\xff\x81\xa0\xdd\xff\xff\xff\xff\x00", "where a map should be")
}

func TestMsgpackNestingIsBounded(t *testing.T) {
	refuses[any](t, msgpackType, strings.Repeat("\x91", 16<<20)+"\x01", "nested more than 1000 deep")
	if _, err := codec.Decode[any](msgpackType, []byte(strings.Repeat("\x91", 1000)+"\x01")); err != nil {
		t.Error(err)
	}
}

func TestMalformedMsgpackIsAnErrorNotAPanic(t *testing.T) {
	refuses[order](t, msgpackType, "\x80\x80", "1 bytes follow")
	refuses[order](t, msgpackType, `{"order_id":7}`, "13 bytes follow")
	refuses[any](t, msgpackType, "\xc1", "0xc1 is no msgpack type")
	refuses[map[any]any](t, msgpackType, "\x81\x91\x01\x01", "unhashable")
}
