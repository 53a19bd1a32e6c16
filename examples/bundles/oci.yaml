services:
  registry:
    url: http://127.0.0.1:${BUNDLE_PORT}
    type: oci

# OPA keeps the layers that it pulls under this folder.
persistence_directory: ${STATE}/opa

keys:
  publisher: {algorithm: RS256}

bundles:
  documents:
    service: registry
    resource: 127.0.0.1:${BUNDLE_PORT}/documents:latest
    signing: {keyid: publisher}
    polling: {min_delay_seconds: 1, max_delay_seconds: 1}

status: {prometheus: true}

plugins:
  stillgood:
    authorities:
      hr:
        file: {path: people.yaml}
        attributes:
          role: $.role
