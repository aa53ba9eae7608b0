package backoff

import "time"

// maxTotal keeps [Total] from overflowing.
const maxTotal = 10 * 365 * 24 * time.Hour

// Total is how long so many attempts take, with the delays between them, of which
// there is at least one and the last repeats. It stops counting at 10 years.
func Total(attempts int, each time.Duration, delays []time.Duration) time.Duration {
	used := delays[:min(attempts-1, len(delays))]
	total := float64(attempts)*float64(each) + float64(attempts-1-len(used))*float64(delays[len(delays)-1])
	for _, delay := range used {
		total += float64(delay)
	}
	return time.Duration(min(total, float64(maxTotal)))
}
