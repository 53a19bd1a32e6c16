# An OPA config, delivered as a bundle. The boot config names the service "nginx" and the key "publisher".
bundles:
  documents:
    service: nginx
    resource: documents.tar.gz
    signing: {keyid: publisher}
    polling: {min_delay_seconds: 1, max_delay_seconds: 1}

plugins:
  stillgood:
    authorities:
      hr:
        file: {path: people.yaml}
        attributes:
          role: $.role
