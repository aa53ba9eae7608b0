package ui_test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
)

func TestAChangeRefusesAnAddressThatWouldChooseMoreThanItSeems(t *testing.T) {
	w := newWorld(t)
	w.putNumbered(2)
	_, form := w.get(w.at("&error=&id=&reason=&since=&page=1&action=delete")).has("Delete 2 dead letters?").filled()
	for query, why := range map[string]string{"&bodyy=zz": "bodyy", "&ref=": "empty ref", "&cause=+": "empty cause"} {
		w.get(w.at(query))
		w.do(request(w.at(query+"&action=replay"), nil), http.StatusBadRequest).has(why)
		w.do(request(w.at(query+"&action=delete"), form), http.StatusBadRequest).has(why)
	}
	w.Node.WaitDepth(t, w.DLQ(), 2)
}

func TestATrialLeadsOnToItsRest(t *testing.T) {
	w := newWorld(t)
	w.putNumbered(12)
	trial := w.submit(w.get(w.at("&error=failed&action=replay")), "trial", "1")
	w.get(trial).has(`id="rest" class="button primary"`, "may include these").lacks(`primary" href="?action=replay&amp;queue`)
	for _, id := range testrig.Numbers("m", 10) {
		w.Node.Publish(t, "", w.DLQ(), w.parked(id, "again", millrace.HeaderReplayCount, "1"))
	}
	w.get(trial).has("10 of the 10 came back", `<details id="back">`).lacks("may include these")
}

func TestARefOfTheFirstReleaseNamesAllWhoShareIt(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a", "failed", "tenant", "one"), w.parked("a", "failed", "tenant", "two"))
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %d %q 0 a", "a", w.Queue.Name, time.Date(2020, 1, 2, 0, 0, 0, 0, time.UTC).UnixNano(), "failed"))
	old, second := w.at(fmt.Sprintf("&ref=%x", sum[:8])), w.get(w.at("")).refs()[1]
	w.get(w.get(old).has(">one<", "have this ref too").link(second)).has(">two<").lacks("have this ref too")
	w.get(old+"&action=delete").has("Delete 1 dead letter?", "1 more dead letter with the same ref")
}

func TestAReplayThatCannotMoveIsNotOfferedAndFailsInPlainWords(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a", "failed", millrace.HeaderWorkQueue, w.Queue.Name+"-gone"))
	preview := w.get(w.at("&action=replay")).has(`id="stuck"`, "reason: exhausted", "category: transient").lacks(`id="confirm"`)
	w.do(request(preview.filled("check", "1")), http.StatusOK).has(`id="stuck"`)
	w.get(w.submit(preview)).has("The destination does not exist", "<summary>Details")
}

func TestATickThatFoundNoQueueIsNotSaidToHaveArrived(t *testing.T) {
	w := newWorld(t)
	w.withSchedule()
	_, err := w.Node.Channel(t).QueueDelete(w.Queue.Name, false, false, false)
	must(t, err)
	w.sendScheduleForm(w.scheduleForm("Run now")).has("Could not run").lacks("may have arrived").has("The destination does not exist")
}

func TestTheChartsLabelsLeaveOutTheDayToHaveRoomForSeconds(t *testing.T) {
	w := newWorld(t)
	w.putNumbered(1)
	w.get(w.at("")).has("from Jan 1, in UTC", "<span>23:59:37</span>")
}

func TestMsgpackIsShownSearchedAndEdited(t *testing.T) {
	w := newWorld(t)
	packed := w.parked("packed", "failed")
	body, err := msgpack.Marshal(map[string]int{"quantity": 250})
	must(t, err)
	packed.ContentType, packed.Body = "application/msgpack", body
	w.put(packed, w.parked("plain", "failed"))
	letter := w.get(w.get(w.at("&body=250")).has("<h1>1 of 2").link("packed")).has("msgpack", "quantity&#34;: 250")
	w.get(w.submit(w.get(letter.href("edit")), "text", `{"quantity":3}`)).has("It has the new body")
	var got map[string]int
	if must(t, msgpack.Unmarshal(w.Node.Take(t, w.Queue.Name, 1)[0].Body, &got)); got["quantity"] != 3 {
		t.Fatalf("the new body is %v", got)
	}
}
