#!/bin/sh
# Start a scheduler at tls://HOST:8786. Further options go to `dask scheduler`.
set -eu
host=${1:?Usage: scheduler.sh HOST [OPTION...]}
shift
: "${DASK_CONFIG:?Export it as the folder that make-keys.sh made}"
# The dashboard has no password, so it stays on loopback.
exec dask scheduler --protocol tls --host "$host" --dashboard-address 127.0.0.1:8787 "$@"
