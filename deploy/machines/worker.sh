#!/bin/sh
# Start a worker with a thread for each core. Further options go to `dask worker`.
set -eu
scheduler=${1:?Usage: worker.sh tls://HOST:8786 [OPTION...]}
shift
: "${DASK_CONFIG:?Export it as the folder that make-keys.sh made}"
# Even with no dashboard a worker serves HTTP, with no password.
exec dask worker "$scheduler" --protocol tls --no-dashboard --dashboard-address 127.0.0.1:0 "$@"
