authorities: {hr: {attributes: {role: {value: manager, start: 2019-01-01}}}}
views: [{hr.role: {eq: manager}}]
requests:
  - {at: 2019-01-20, expect: deny}
