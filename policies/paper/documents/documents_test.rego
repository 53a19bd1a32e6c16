package paper.documents_test

import data.paper.documents

test_a_view_that_holds_grants if {
	documents.allow with input as {"user": "bob", "action": "read"}
		with stillgood.select as {"index": 0, "values": {"hr.role": "manager", "vetting.level": 6}}
}

# The paper's February 1: Bob's level is 6 in the history, and 4 at the authority.
test_a_stale_level_reads_but_does_not_delete if {
	documents.allow with input as {"user": "bob", "action": "read"}
		with stillgood.select as stale_level

	not documents.allow with input as {"user": "bob", "action": "delete"}
		with stillgood.select as stale_level
}

stale_level(_, _, options) := {"index": 0, "values": {}} if options.level != "forward_looking"
