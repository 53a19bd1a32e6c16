#!/usr/bin/env bash
# Usage: run.sh [http|oci|discovery]
# Serves a signed bundle from nginx or an OCI registry, and a Stillgood that polls it, on loopback until Ctrl-C.
set -euo pipefail
cd "$(dirname "$0")"
source ../processes.sh
PATH=$PATH:/usr/sbin

mode=${1:-http}
export STATE=${STATE:-$PWD/state} BUNDLE_PORT=${BUNDLE_PORT:-8080}
: "${API_PORT:=8181}"
case $mode in
http | discovery) need stillgood openssl curl nginx ;;
oci) need stillgood openssl curl docker-registry oras ;;
*) echo "usage: run.sh [http|oci|discovery]" >&2 && exit 2 ;;
esac

mkdir -p "$STATE/published"
(umask 077 && openssl genpkey -algorithm RSA -out "$STATE/private.pem" 2>/dev/null)
openssl pkey -in "$STATE/private.pem" -pubout -out "$STATE/public.pem"

if [ "$mode" = oci ]; then
	echo "127.0.0.1:$BUNDLE_PORT" >"$STATE/registry-address"
	start env REGISTRY_HTTP_ADDR="127.0.0.1:$BUNDLE_PORT" REGISTRY_STORAGE_FILESYSTEM_ROOTDIRECTORY="$work" \
		docker-registry serve registry.yaml
else
	rm -f "$STATE/registry-address"
	sed "s/\$BUNDLE_PORT/$BUNDLE_PORT/" nginx.conf >"$work/nginx.conf"
	start nginx -e stderr -p "$STATE" -c "$work/nginx.conf"
fi
await "http://127.0.0.1:$BUNDLE_PORT/"
bash publish.sh ../../bundles/documents first
if [ "$mode" = discovery ]; then bash publish.sh ../../bundles/discovery first; fi

start stillgood run --server --addr "127.0.0.1:$API_PORT" --skip-version-check --log-level error \
	--config-file "$mode.yaml" --set-file "keys.publisher.key=$STATE/public.pem"
await --fail "http://127.0.0.1:$API_PORT/health?bundles&plugins"
echo "Stillgood is at http://127.0.0.1:$API_PORT, with its bundle active."
supervise
