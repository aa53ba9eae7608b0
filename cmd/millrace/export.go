package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/topology/deadletter"
)

func (a *app) exportCommand() *cobra.Command {
	var path string
	var force bool
	cmd := a.readerCommand(&cobra.Command{
		Use: "export QUEUE", Short: "Write dead letters as JSON, one a line, for 'dlq import'",
		Long: `Write dead letters as JSON, one a line, for 'dlq import'. Nothing is removed.
An --output file appears only once it is whole. An export to standard output that
is cut short ends in half a line, which an import refuses.`,
		Example: `  millrace dlq export orders -o orders.jsonl
  millrace dlq export orders --cause CAUSE | gzip > cause.jsonl.gz`,
	}, func(ctx context.Context, r *reader, _ []string) (err error) {
		if err := r.vet(ctx); err != nil {
			return err
		}
		var pass deadletter.Pass
		r.doing = "Exporting"
		where := path
		if path == "" || path == "-" {
			where = "standard output"
			r.terminal = r.terminal && !isTerminal(os.Stdout) // progress would erase the open line
			pass, err = r.export(ctx, r.stdout)
		} else {
			err = writeWhole(path, force, func(w io.Writer) (err error) {
				pass, err = r.export(ctx, w)
				return err
			})
		}
		if r.remark(pass); err != nil {
			return fmt.Errorf("the export did not finish: %w", err)
		}
		r.notef("%s. Exported %d to %s.", r.tally(pass), pass.Matched, where)
		if pass.OtherReaders {
			return errors.New("the export lacks what another reader holds: stop that reader, and export again")
		}
		return nil
	})
	cmd.Flags().VarP(textValue(&path), "output", "o", "write to this `FILE` (default standard output)")
	cmd.Flags().BoolVar(&force, "force", false, "replace the file if it exists")
	_ = cmd.MarkFlagFilename("output", "jsonl") // the flag exists
	return cmd
}

// export keeps each line's last byte back until the next line or the end, so that
// what it has written is not valid until it is whole, even after kill -9.
func (r *reader) export(ctx context.Context, w io.Writer) (deadletter.Pass, error) {
	var held []byte
	pass, err := r.queue.Export(ctx, r.filter, &lineWriter{use: func(line []byte) error {
		line = escapeJSON(line)
		last := len(line) - 1
		_, err := w.Write(append(held, line[:last]...))
		held = []byte{line[last], '\n'}
		return err
	}})
	if err == nil {
		_, err = w.Write(held)
	}
	return pass, err
}

// writeWhole gives a file its name only once it is on the disk. Only its owner
// may read it, as messages may hold anything.
func writeWhole(path string, replace bool, write func(io.Writer) error) error {
	if old, err := os.Lstat(path); err == nil && !old.Mode().IsRegular() {
		return usagef("%s is not a plain file: name one, or leave out --output to write to standard output", path)
	} else if err == nil && !replace {
		return usagef("%s exists, and may be the only copy of what it holds: choose another name, or add --force", path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*.partial")
	if err != nil {
		return fmt.Errorf("cannot write in %s: %w", filepath.Dir(path), cmp.Or(errors.Unwrap(err), err))
	}
	if err = write(file); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return nil
}
