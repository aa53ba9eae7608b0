package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
)

// rescue keeps the only copy of dead letters that the broker has dropped, and says how to
// put them back.
func (r *reader) rescue(export []byte) string {
	back := "millrace dlq import " + r.queue.Name()
	if work := r.queue.WorkQueue(); work != "" {
		back = "millrace dlq import " + work
	}
	back += " --dlq " + r.queue.Name()
	for _, folder := range []string{".", os.TempDir()} {
		if path, err := saveNew(folder, export); err == nil {
			return fmt.Sprintf("They are saved in %s. Put them back with: %s %s", path, back, path)
		}
	}
	for line := range bytes.Lines(export) {
		r.notef("%s", escapeJSON(bytes.TrimSpace(line)))
	}
	return "No file could be written, so they are printed above. Save those lines, and put them back with: " + back + " FILE"
}

// saveNew writes a file that only its owner can read.
func saveNew(folder string, data []byte) (string, error) {
	file, err := os.CreateTemp(folder, "millrace-vanished-*.jsonl")
	if err != nil {
		return "", err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return "", errors.Join(err, os.Remove(file.Name()))
	}
	return file.Name(), nil
}
