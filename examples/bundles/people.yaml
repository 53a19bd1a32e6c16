alice: {role: manager}
bob: {role: engineer}
carol: {role: auditor}
