alice: {role: engineer, since: 2021-03-01}
bob: {role: manager, since: 2019-07-15}
carol: {role: auditor, since: 2023-01-09}
dave: {role: intern, since: 2024-06-03}
