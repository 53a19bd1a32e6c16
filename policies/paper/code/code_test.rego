package paper.code_test

import data.paper.code

test_a_test_engineer_reads_but_does_not_write if {
	code.allow with input as {"user": "alice", "action": "read"}
		with stillgood.select as as_test_engineer

	not code.allow with input as {"user": "alice", "action": "write"}
		with stillgood.select as as_test_engineer
}

test_a_developer_writes if {
	code.allow with input as {"user": "alice", "action": "write"}
		with stillgood.select as as_developer
}

test_an_unknown_action_is_denied if {
	not code.allow with input as {"user": "alice", "action": "deploy"}
		with stillgood.select as {"index": 0, "values": {}}
}

as_test_engineer(_, views, _) := with_role("test engineer", views)

as_developer(_, views, _) := with_role("developer", views)

with_role(role, views) := {"index": 0, "values": {"hr.role": role}} if role in views[0]["hr.role"].in
