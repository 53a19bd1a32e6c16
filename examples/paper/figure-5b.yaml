title: "Figure 5(b): the overlap begins after the request"
about: >
  Two values change just after the request, while the refreshes are on their way. The first answers do not
  show an overlap, so the decision point asks again. The values and dates are made up to fit the situation
  that the paper describes.

authorities:
  hr:
    latency: 1s
    attributes:
      role:
        - {value: manager, start: 2019-01-01, end: 2019-03-01}
        - {value: engineer, start: 2019-01-20 12:00:00.200, end: 2019-03-01}
  vetting:
    latency: 1s
    attributes:
      level:
        - {value: 6, start: 2019-01-01, end: 2019-03-01}
        - {value: 7, start: 2019-01-20 12:00:00.200, end: 2019-03-01}
  projects:
    latency: 1s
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
