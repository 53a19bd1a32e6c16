capabilities:
  from:
    file: bundles/capabilities.json

rules:
  bugs:
    # stillgood.select is undefined where no view holds, so it is meant to stand as a condition.
    # `stillgood check --stillgood-config` finds the built-ins that are not.
    unassigned-return-value:
      level: ignore
    # A stand-in for a built-in must take all of its arguments.
    argument-always-wildcard:
      level: error
      ignore:
        files: ["*_test.rego"]
  idiomatic:
    # An example is one flat folder.
    directory-package-mismatch:
      level: error
      exclude-test-suffix: true
      ignore:
        files: [examples/]
