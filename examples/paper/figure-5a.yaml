title: "Figure 5(a): the overlap includes the request time"
about: >
  Every credential is refreshed after the request, and every value had started before it. The values and
  dates are made up to fit the situation that the paper describes.

authorities:
  hr:
    latency: 1s
    attributes:
      role:
        - {value: manager, start: 2019-01-01, end: 2019-03-01}
        - {value: engineer, start: 2019-01-15, end: 2019-03-01}
  vetting:
    latency: 500ms
    attributes:
      level: {value: 6, start: 2019-01-01, end: 2019-03-01}
  projects:
    latency: 500ms
    attributes:
      team: {value: design, start: 2019-01-01, end: 2019-03-01}

views:
  - hr.role: {in: [manager, engineer]}
    vetting.level: {gte: 5}
    projects.team: {in: [design, build]}

refreshes:
  - {at: 2019-01-10}

requests:
  - {at: 2019-01-20 12:00, level: forward_looking, expect: grant, expect_with_revoke: deny}
