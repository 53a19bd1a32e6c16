package plugin

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/logging"

	"github.com/stillgood-authz/stillgood/internal/config"
)

// keepTokensOutOfTheRequestLog turns debug logging off in a server whose ids are tokens. At that level OPA logs
// each request's body before any plugin or mask rule sees it. The SDK has no router, and no such log.
func (p *plugin) keepTokensOutOfTheRequestLog(c *config.Config) {
	logger := p.manager.Logger()
	takesTokens := slices.ContainsFunc(c.Authorities, func(a *config.Authority) bool { return a.Kind.SecretIDs })
	if takesTokens && p.manager.GetRouter() != nil && logger.GetLevel() >= logging.Debug {
		logger.SetLevel(logging.Info)
		p.logger.Warn("Logging at info, not debug: an authority's ids are tokens, and at debug OPA logs the body of each request.")
	}
}
