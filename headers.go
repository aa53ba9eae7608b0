package millrace

// Metadata keys for a message's AMQP properties. The [Marshaler] fills them on
// the way in and turns them back into properties on the way out; they never
// travel as headers.
const (
	MetadataContentType     = "_amqp_content_type"
	MetadataContentEncoding = "_amqp_content_encoding"
	MetadataCorrelationID   = "_amqp_correlation_id"
	MetadataReplyTo         = "_amqp_reply_to"
	MetadataMessageID       = "_amqp_message_id" // default: the message's UUID
	MetadataType            = "_amqp_type"
	MetadataAppID           = "_amqp_app_id"
	MetadataPriority        = "_amqp_priority"      // 0 to 255
	MetadataTimestamp       = "_amqp_timestamp"     // RFC 3339 or Unix seconds
	MetadataDeliveryMode    = "_amqp_delivery_mode" // "1" is transient; absent is persistent
	MetadataExpiration      = "_amqp_expiration"    // milliseconds; set only, see HeaderOriginalExpiration
	MetadataUserID          = "_amqp_user_id"       // read only: the sender, as the broker checked it

	// MetadataArrived records which properties came with the delivery, so that a copy
	// of the metadata does not pass them on. Delete it to send them as they are.
	MetadataArrived = "_amqp_arrived"

	MetadataShard = "_amqp_shard" // read only: the shard that Millrace's subscriber got it from

	// MetadataExchange and MetadataRoutingKey give the route by which a message
	// first reached its queue, retries aside. Setting them chooses where the
	// publisher sends it; see [Marshaler.Destination].
	MetadataExchange   = "_amqp_exchange"
	MetadataRoutingKey = "_amqp_routing_key"
)

// Headers on every copy that Millrace makes of a message. All values are
// strings, and times are RFC 3339 in UTC.
const (
	// HeaderWorkQueue names the queue whose history the other headers tell.
	// Every other queue ignores them.
	HeaderWorkQueue = "x-work-queue"

	HeaderRetryCount      = "x-retry-count" // attempts that failed so far
	HeaderFirstFailure    = "x-first-failure"
	HeaderLastFailure     = "x-last-failure"
	HeaderDeliveryAttempt = "x-delivery-attempt" // redeliveries on a classic queue, which keeps no count

	HeaderReplayCount = "x-replay-count" // times that it was sent back from the dead-letter queue

	HeaderOriginalExchange   = "x-original-exchange"
	HeaderOriginalRoutingKey = "x-original-routing-key"

	// These three hold what would misroute, expire or be refused if a copy kept it.
	HeaderOriginalExpiration = "x-original-expiration"
	HeaderOriginalUserID     = "x-original-user-id"
	HeaderOriginalCC         = "x-original-cc"
)

// Headers by which a job overrides the limits of its type.
const (
	HeaderJobTimeout  = "x-job-timeout" // such as "90s"
	HeaderJobAttempts = "x-job-attempts"
)

// HeaderJobDue is when a job was enqueued, plus its delay, in RFC 3339.
const HeaderJobDue = "x-job-due"

// Headers that a dead letter has besides. [FailureOf] reads them.
const (
	HeaderFailureReason   = "x-failure-reason"
	HeaderFailureError    = "x-failure-error"
	HeaderFailureCategory = "x-failure-category"
	HeaderFailureAttempts = "x-failure-attempts"
	HeaderFailureHandler  = "x-failure-handler"
	HeaderFailureHost     = "x-failure-host"
	HeaderFailureWorker   = "x-failure-worker"
	HeaderFailureVersion  = "x-failure-version"
	HeaderFailureStack    = "x-failure-stack"
	HeaderFailureOrderKey = "x-failure-order-key"
)
