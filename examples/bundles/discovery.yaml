# The boot config. The rest, Stillgood's section included, arrives in bundles/discovery.
services:
  nginx:
    url: http://127.0.0.1:${BUNDLE_PORT}

keys:
  publisher: {algorithm: RS256}

discovery:
  service: nginx
  resource: discovery.tar.gz
  decision: discovery
  signing: {keyid: publisher}
  polling: {min_delay_seconds: 1, max_delay_seconds: 1}

status: {prometheus: true}
