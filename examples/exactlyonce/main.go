// Exactlyonce sends 5,000 refunds, each three times, to three worker processes that
// it kills at random. Then it checks every balance in PostgreSQL.
//
//	make example NAME=exactlyonce
//	make example NAME=exactlyonce ARGS=-sql
//
// It works in a schema of its own, in the database at DATABASE_URL, and drops it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/examples/internal/sandbox"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

const copies, workers, accounts = 3, 3, 50

var (
	refunds = flag.Int("refunds", 5000, "how many to send")
	noInbox = flag.Bool("no-inbox", false, "leave the inbox out, to see the check fail")
	useSQL  = flag.Bool("sql", false, "have the workers use database/sql in place of a pgx pool")
	workOn  = flag.String("work-on", "", "be a worker on this `queue`")

	quiet = slog.New(slog.DiscardHandler)
)

type refund struct {
	ID      int `json:"id"`
	Account int `json:"account"`
	Cents   int `json:"cents"`
}

func refundOf(id int) refund { return refund{ID: id, Account: id % accounts, Cents: 100 + id%997} }

func main() {
	if flag.Parse(); *workOn != "" {
		log.Fatal(work(*workOn))
	}
	if *useSQL && *noInbox {
		log.Fatal("-sql and -no-inbox do not go together: give one of them")
	}
	sandbox.Limit = 5 * time.Minute
	sandbox.Main("exactlyonce", run)
}

// connect keeps to the schema that is named after the queue.
func connect(ctx context.Context, schema string) (*pgxpool.Pool, error) {
	url := os.Getenv("DATABASE_URL")
	if url == "" {
		return nil, errors.New("DATABASE_URL is not set: set it to a PostgreSQL database, or run `make example NAME=exactlyonce`")
	}
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, err
	}
	config.ConnConfig.RuntimeParams["search_path"] = pgx.Identifier{schema}.Sanitize()
	return pgxpool.NewWithConfig(ctx, config)
}

func run(ctx context.Context, box *sandbox.Sandbox) (err error) {
	db, err := connect(ctx, box.Name)
	if err != nil {
		return err
	}
	defer db.Close()
	schema := pgx.Identifier{box.Name}.Sanitize()
	if _, err := db.Exec(ctx, `CREATE SCHEMA `+schema+`;
		CREATE TABLE balances AS SELECT generate_series(0, `+strconv.Itoa(accounts-1)+`) AS account, 0::bigint AS cents;
		CREATE TABLE applied (refund integer)`); err != nil { // with no key, so that it would show a repeat
		return err
	}
	defer func() {
		_, dropping := db.Exec(context.WithoutCancel(ctx), "DROP SCHEMA "+schema+" CASCADE")
		err = errors.Join(err, dropping)
	}()

	conn, queue := millrace.Connection{URLs: []string{box.URL}}, topology.Queue{Name: box.Name}
	if err := errors.Join(box.Own(queue), send(ctx, conn, queue)); err != nil {
		return err
	}
	fmt.Printf("Sent %d refunds %d times each.\n", *refunds, copies)
	if err := workUntilEmpty(ctx, conn, queue); err != nil {
		return err
	}
	return check(ctx, db)
}

func send(ctx context.Context, conn millrace.Connection, queue topology.Queue) error {
	pub, err := publisher.New(publisher.Config{Connection: conn, Logger: quiet})
	if err != nil {
		return err
	}
	defer pub.Close()
	if err := pub.Declare(ctx, queue); err != nil {
		return err
	}
	errs := make([]error, 100)
	var senders sync.WaitGroup
	for sender := range errs {
		senders.Go(func() {
			for n := sender; n < *refunds*copies && errs[sender] == nil; n += len(errs) {
				r := refundOf(n / copies)
				errs[sender] = publisher.Enqueue(ctx, pub, queue.Name, publisher.Job[refund]{Type: "refund", ID: "refund-" + strconv.Itoa(r.ID), Body: r})
			}
		})
	}
	senders.Wait()
	return errors.Join(errs...)
}

// workUntilEmpty looks while no worker runs too, when the broker counts every message.
func workUntilEmpty(ctx context.Context, conn millrace.Connection, queue topology.Queue) error {
	var kills atomic.Int64
	for {
		errs := make([]error, workers)
		var running sync.WaitGroup
		for w := range workers {
			running.Go(func() {
				for until := time.Now().Add(2 * time.Second); time.Now().Before(until) && errs[w] == nil; kills.Add(1) {
					errs[w] = runAndKill(ctx, queue.Name, 500*time.Millisecond+rand.N(time.Second))
				}
			})
		}
		running.Wait()
		time.Sleep(300 * time.Millisecond)
		states, err := topology.Inspect(ctx, conn, queue)
		if err := errors.Join(errors.Join(errs...), err); err != nil {
			return err
		}
		left := 0
		for _, s := range states {
			if s.Role != topology.RoleDeadLetter {
				left += s.Messages + s.Consumers // a consumer that is not yet gone may hold some
			}
		}
		if fmt.Printf("%d workers killed, %d messages left\n", kills.Load(), left); left == 0 {
			return nil
		}
	}
}

func runAndKill(ctx context.Context, queue string, after time.Duration) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	life, cancel := context.WithTimeout(ctx, after)
	defer cancel()
	cmd := exec.CommandContext(life, self, "-work-on", queue, fmt.Sprint("-no-inbox=", *noInbox), fmt.Sprint("-sql=", *useSQL))
	cmd.Stderr = os.Stderr
	if err := cmd.Run(); life.Err() == nil {
		return fmt.Errorf("a worker ended by itself: %w", err)
	}
	return context.Cause(ctx)
}

func check(ctx context.Context, db *pgxpool.Pool) error {
	want := make([]int64, accounts)
	for id := range *refunds {
		want[refundOf(id).Account] += int64(refundOf(id).Cents)
	}
	var applied, twice, wrong int
	if err := db.QueryRow(ctx, `SELECT count(*), count(*) FILTER (WHERE times > 1),
		(SELECT count(*) FROM balances WHERE cents <> ($1::bigint[])[account + 1])
		FROM (SELECT count(*) AS times FROM applied GROUP BY refund) AS each`, want).Scan(&applied, &twice, &wrong); err != nil {
		return err
	}
	fmt.Printf("%d of %d balances are exact\n", accounts-wrong, accounts)
	if fmt.Printf("applied %d, twice %d, lost %d\n", applied, twice, *refunds-applied); applied != *refunds || twice+wrong > 0 {
		return errors.New("the refunds were not applied exactly once")
	}
	return nil
}
