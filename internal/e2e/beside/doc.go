// Package beside tests Millrace beside what Watermill services have: another Pub/Sub, and
// Watermill's Prometheus metrics.
package beside
