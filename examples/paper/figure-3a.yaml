title: "Figure 3(a): the latest values overlap"
about: >
  Two credentials change, and the third is still good. Each was last refreshed after all three latest values
  had started. The values and dates are made up to fit the situation that the paper describes.

authorities:
  hr:
    attributes:
      role:
        - {value: manager, start: 2019-01-01, end: 2019-03-01}
        - {value: engineer, start: 2019-01-10, end: 2019-03-01}
  vetting:
    attributes:
      level:
        - {value: 6, start: 2019-01-01, end: 2019-03-01}
  projects:
    attributes:
      team:
        - {value: design, start: 2019-01-01, end: 2019-03-01}
        - {value: build, start: 2019-01-12, end: 2019-03-01}

views:
  - hr.role: {in: [manager, engineer]}
    vetting.level: {gte: 5}
    projects.team: {in: [design, build]}

refreshes:
  - {at: 2019-01-05}
  - {at: 2019-01-15, authority: hr}
  - {at: 2019-01-16, authority: vetting}
  - {at: 2019-01-17, authority: projects}

requests:
  - {at: 2019-01-20, level: interval, expect: grant, expect_with_revoke: deny}
