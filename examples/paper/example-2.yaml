title: "Example 2: Bob and the project's documents"
about: >
  Reading needs a manager or an engineer, at level 5 or more. Bob goes from manager to engineer, and later
  from level 6 to 4. Each request is a what-if, so none sees the refreshes that another caused.
separate_runs: true

authorities:
  hr:
    attributes:
      role:
        - {value: manager, start: 2019-01-01, end: 2019-01-25}
        - {value: engineer, start: 2019-01-20, end: 2019-03-20}
  vetting:
    attributes:
      level:
        - {value: 6, start: 2019-01-10, end: 2019-03-20}
        - {value: 4, start: 2019-01-26, end: 2019-03-20}

views:
  - hr.role: {in: [manager, engineer]}
    vetting.level: {gte: 5}

refreshes:
  - {at: 2019-01-15}
  - {at: 2019-01-21, authority: hr}
  - {at: 2019-01-28, authority: vetting}

requests:
  - {at: 2019-01-14 12:00, level: interval, expect: deny, expect_with_revoke: deny}
  - {at: 2019-01-14 12:00, level: interval_with_request, expect: grant, expect_with_revoke: grant}
  - {at: 2019-01-18 12:00, level: interval, expect: grant, expect_with_revoke: grant}
  - {at: 2019-01-20 12:00, level: forward_looking, expect: grant, expect_with_revoke: deny}
  - {at: 2019-01-25 12:00, level: interval, expect: grant, expect_with_revoke: deny}
  - {at: 2019-02-01 12:00, level: forward_looking, expect: deny, expect_with_revoke: deny}
