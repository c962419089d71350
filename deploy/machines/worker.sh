#!/bin/sh
# Start a worker at HOST, with a thread for each core. Further options go to `dask worker`.
set -eu
usage="Usage: worker.sh tls://SCHEDULER:8786 HOST [OPTION...]"
scheduler=${1:?$usage}
host=${2:?$usage}  # without one, Dask listens on every interface
shift 2
: "${DASK_CONFIG:?Export it as the folder that make-keys.sh made}"
# Even with no dashboard a worker serves HTTP, with no password.
exec dask worker "$scheduler" --protocol tls --host "$host" \
    --no-dashboard --dashboard-address 127.0.0.1:0 "$@"
