// Package browser has the slow tests that drive the dead-letter page in Chromium.
// Without this file the module would be empty for make test, which go test refuses.
package browser
