title: "Example 2, without the refresh of January 28"
about: >
  Bob's level fell on January 26, and nobody has asked since. The two interval levels grant on what they
  know. Forward-looking asks again, and denies.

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

requests:
  - {at: 2019-02-01 12:00, level: interval, expect: grant, expect_with_revoke: deny}
  - {at: 2019-02-01 12:00, level: interval_with_request, expect: grant, expect_with_revoke: deny}
  - {at: 2019-02-01 13:00, level: forward_looking, expect: deny, expect_with_revoke: deny}
