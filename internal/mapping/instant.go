package mapping

import (
	"time"

	"github.com/stillgood-authz/stillgood/internal/consistency"
)

// ReadInstant reads a date as an attribute with no time_format or time_zone does.
func ReadInstant(text string) (consistency.Instant, error) {
	return dateReader{zone: time.UTC}.read(text, false)
}
