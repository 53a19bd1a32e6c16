# METADATA
# description: Lets staff read documents and managers delete them, by the role that HR holds for the token's subject.
package envoy.authz

import data.stillgood.lib

request := input.attributes.request.http

readers := [{"hr.role": {"in": ["manager", "engineer"]}}]

deleters := [{"hr.role": {"eq": "manager"}}]

# A read may rest on a recent refresh. A deletion cannot be undone, so it asks HR every time.
decision := stillgood.explain(user, readers, {"level": "interval_with_request"}) if request.method == "GET"

decision := stillgood.explain(user, deleters, {"level": "forward_looking"}) if request.method == "DELETE"

# The token says only who is calling. Roles in a token would be as old as the token.
user := claims.sub if {
	startswith(request.headers.authorization, "Bearer ")
	token := trim_prefix(request.headers.authorization, "Bearer ")
	[valid, _, claims] := io.jwt.decode_verify(token, {
		"alg": "HS256",
		"secret": opa.runtime().env.JWT_SECRET,
		"aud": "documents",
	})
	valid
	is_number(claims.exp)
}

# METADATA
# entrypoint: true
allow := {
	"allowed": true,
	"headers": {"x-user": sprintf("%v", [user])},
	"request_headers_to_remove": ["authorization"],
} if {
	decision.allow
} else := refusal(401, "a valid token is needed", {"www-authenticate": "Bearer"}) if {
	not user
} else := refusal(405, "only GET and DELETE are allowed", {"allow": "GET, DELETE"}) if {
	not decision
} else := refusal(lib.http_status(decision), lib.reason(decision), {})

refusal(status, reason, headers) := {
	"allowed": false,
	"http_status": status,
	"headers": headers,
	"body": sprintf("%s\n", [reason]),
}
