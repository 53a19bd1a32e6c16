#!/usr/bin/env bash
# Usage: publish.sh FOLDER REVISION
# Checks, builds and signs a bundle, and puts it where the servers that run.sh started will find it.
set -euo pipefail
[ $# = 2 ] || { echo "usage: publish.sh FOLDER REVISION" >&2 && exit 2; }
here=$(cd "$(dirname "$0")" && pwd)
state=${STATE:-$here/state}
cd "$1"
name=$(basename "$PWD")

stillgood check --strict --bundle --stillgood-config "$here/http.yaml" .
stillgood build --bundle . --revision "$2" --signing-key "$state/private.pem" --output "$state/$name.tar.gz"
cd "$state"

if [ -e registry-address ]; then
	oras push --plain-http "$(cat registry-address)/$name:latest" \
		"$name.tar.gz:application/vnd.oci.image.layer.v1.tar+gzip" >/dev/null
else
	# nginx makes its ETag of a file's size and its time in whole seconds. Two bundles must not share both.
	if [ -e "published/$name.tar.gz" ]; then sleep 1.1 && touch "$name.tar.gz"; fi
	mv "$name.tar.gz" published/
fi
