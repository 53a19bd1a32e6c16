// Package kinds lists the kinds of authority.
package kinds

import (
	"github.com/stillgood-authz/stillgood/internal/authority"
	"github.com/stillgood-authz/stillgood/internal/authority/file"
	"github.com/stillgood-authz/stillgood/internal/authority/httpapi"
	"github.com/stillgood-authz/stillgood/internal/authority/introspection"
	"github.com/stillgood-authz/stillgood/internal/authority/ldap"
	"github.com/stillgood-authz/stillgood/internal/authority/scim"
	"github.com/stillgood-authz/stillgood/internal/authority/sql"
)

// All has one line for each kind.
var All = []authority.Kind{
	file.Kind,
	httpapi.Kind,
	introspection.Kind,
	ldap.Kind,
	scim.Kind,
	sql.Kind,
}
