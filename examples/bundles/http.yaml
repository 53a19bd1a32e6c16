services:
  nginx:
    url: http://127.0.0.1:${BUNDLE_PORT}

# run.sh adds the public key itself, with --set-file.
keys:
  publisher: {algorithm: RS256}

bundles:
  documents:
    service: nginx
    resource: documents.tar.gz
    signing: {keyid: publisher}
    polling: {min_delay_seconds: 1, max_delay_seconds: 1}

# Turns on GET /v1/status.
status: {prometheus: true}

plugins:
  stillgood:
    authorities:
      hr:
        file: {path: people.yaml}
        attributes:
          role: $.role
