// Package bikepb has the command and the events of the cqrs example.
//
// To generate it again, install protoc and the plugin of go.mod's protobuf version,
// then run go generate:
//
//	go install google.golang.org/protobuf/cmd/protoc-gen-go@v1.34.2
package bikepb

//go:generate protoc --go_out=. --go_opt=paths=source_relative bikes.proto
