// Package kinds lists the kinds of authority.
package kinds

import (
	"github.com/stillgood-authz/stillgood/internal/authority"
	"github.com/stillgood-authz/stillgood/internal/authority/file"
	"github.com/stillgood-authz/stillgood/internal/authority/httpapi"
)

// All has one line for each kind.
var All = []authority.Kind{
	file.Kind,
	httpapi.Kind,
}
