title: "Figure 4: a missing credential is refreshed after the request"
about: >
  The role has never been refreshed. Interval denies at once; interval with request time waits for it. The
  values and dates are made up to fit the situation that the paper describes.
separate_runs: true

authorities:
  hr:
    latency: 1s
    attributes:
      role: {value: manager, start: 2019-01-01, end: 2019-03-01}
  vetting:
    attributes:
      level: {value: 6, start: 2019-01-03, end: 2019-03-01}
  projects:
    attributes:
      team: {value: design, start: 2019-01-05, end: 2019-03-01}

views:
  - hr.role: {in: [manager, engineer]}
    vetting.level: {gte: 5}
    projects.team: {in: [design, build]}

refreshes:
  - {at: 2019-01-10, authority: vetting}
  - {at: 2019-01-12, authority: projects}

requests:
  - {at: 2019-01-20 12:00, level: interval, expect: deny, expect_with_revoke: deny}
  - {at: 2019-01-20 12:00, level: interval_with_request, expect: grant, expect_with_revoke: grant}
