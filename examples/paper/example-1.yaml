title: "Example 1: a test engineer becomes a developer"
about: >
  Only developers may write. Alice's role was cached while she was a test engineer. Refresh learns her new
  role and grants; revoke learns only that the old one is gone. The paper gives no dates, so these are made up.

authorities:
  hr:
    attributes:
      role:
        - {value: test engineer, start: 2019-01-01, end: 2019-06-30}
        - {value: developer, start: 2019-02-01, end: 2019-06-30}

views:
  - hr.role: {eq: developer}

refreshes:
  - {at: 2019-01-15}

requests:
  - at: 2019-01-20 12:00
    note: read
    views: [{hr.role: {in: [manager, test engineer, developer]}}]
    expect: grant
    expect_with_revoke: grant
  - {at: 2019-01-21 12:00, note: write, expect: deny, expect_with_revoke: deny}
  - {at: 2019-02-05 12:00, note: write, level: forward_looking, expect: grant, expect_with_revoke: deny}
  - {at: 2019-02-06 12:00, note: write, level: interval, expect: grant, expect_with_revoke: deny}
