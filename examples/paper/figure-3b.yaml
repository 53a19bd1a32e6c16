title: "Figure 3(b): one new value overlaps two older ones"
about: >
  The latest values are not known to have held together: the team changed after the role was last refreshed.
  The new role did overlap the older level and team, which were satisfactory too. The values and dates are
  made up to fit the situation that the paper describes.

authorities:
  hr:
    attributes:
      role:
        - {value: manager, start: 2019-01-01, end: 2019-03-01}
        - {value: engineer, start: 2019-01-05, end: 2019-03-01}
  vetting:
    attributes:
      level:
        - {value: 6, start: 2019-01-01, end: 2019-03-01}
        - {value: 7, start: 2019-01-12, end: 2019-03-01}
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
  - {at: 2019-01-03, authority: hr}
  - {at: 2019-01-08, authority: hr}
  - {at: 2019-01-10, authority: [vetting, projects]}
  - {at: 2019-01-15, authority: [vetting, projects]}

requests:
  - {at: 2019-01-20, level: interval, expect: grant, expect_with_revoke: deny}
