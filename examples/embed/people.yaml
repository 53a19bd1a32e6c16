alice: {role: manager}
bob: {role: engineer}
