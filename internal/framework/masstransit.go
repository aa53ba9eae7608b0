package framework

import (
	"cmp"
	"maps"
	"net/url"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/millrace-go/millrace/internal/wire"
)

const (
	mtReason       = "MT-Reason" // "fault" in QUEUE_error, "dead-letter" in QUEUE_skipped
	mtFault        = "MT-Fault-"
	mtHost         = "MT-Host-"
	mtRedeliveries = "MT-Redelivery-Count"
)

func isMassTransit(headers map[string]string) bool {
	return hasAny(headers, mtReason, mtFault+"Message", mtFault+"ExceptionType")
}

func readMassTransit(m Message) (Report, bool) {
	h := m.Headers
	if !isMassTransit(h) {
		return Report{}, false
	}
	r := Report{Framework: MassTransit, Host: h[mtHost+"MachineName"], Worker: h[mtHost+"ProcessId"], Version: h[mtHost+"AssemblyVersion"]}
	// It moves a message by way of an exchange that is named for the endpoint.
	endpoint := func(suffix string) string {
		if name, found := strings.CutSuffix(m.Arrival.Exchange, suffix); found {
			return name
		}
		return ""
	}
	if reason := h[mtReason]; reason != "" && reason != "fault" { // any fault headers are from an earlier failure
		kind, _, _ := strings.Cut(cmp.Or(h["MT-MessageType"], gjson.GetBytes(m.Body, "messageType.0").Str, "its type"), ";")
		r.Skipped, r.Message, r.Queue = true, "the endpoint has no consumer for "+strings.TrimPrefix(kind, "urn:message:"), endpoint("_skipped")
		r.Delivered = r.Queue != ""
		return r, true
	}
	r.Exception, r.Message, r.Stack = h[mtFault+"ExceptionType"], h[mtFault+"Message"], h[mtFault+"StackTrace"]
	r.Handler, r.Last = h[mtFault+"ConsumerType"], wire.ParseTime(h[mtFault+"Timestamp"])
	r.Queue = cmp.Or(mtQueue(h[mtFault+"InputAddress"]), endpoint("_error"))
	// Each redelivery has its own round of retries.
	rounds := 1 + max(wire.Count(h[mtRedeliveries]), wire.Count(h[mtFault+"RedeliveryCount"]))
	r.Attempts = int(min(int64(rounds)*int64(1+wire.Count(h[mtFault+"RetryCount"])), wire.MaxCount))
	return r, true
}

// mtQueue reads rabbitmq://HOST/[VHOST/]NAME?OPTIONS, queue:NAME and exchange:NAME. NAME is an exchange's,
// and the queue has the same unless an option says otherwise.
func mtQueue(address string) string {
	path, query, _ := strings.Cut(address, "?")
	if options, _ := url.ParseQuery(query); options.Get("queue") != "" { // a fault in another option does not matter
		return options.Get("queue")
	}
	_, path, _ = strings.Cut(path, ":")
	if afterScheme, hasHost := strings.CutPrefix(path, "//"); hasHost {
		_, path, _ = strings.Cut(afterScheme, "/")
	}
	name, _ := url.PathUnescape(path[strings.LastIndexByte(path, '/')+1:]) // unreadable: no origin
	return name
}

func clearMassTransit(headers map[string]string) {
	if !isMassTransit(headers) {
		return
	}
	maps.DeleteFunc(headers, func(name, _ string) bool {
		if name == mtFault+"Address" || name == mtHost+"Info" { // the sender's, on a message without an envelope
			return false
		}
		return name == mtReason || name == mtRedeliveries || strings.HasPrefix(name, mtFault) || strings.HasPrefix(name, mtHost)
	})
}
