#!/bin/sh
# Make a new folder with a cluster's key, its certificate, and the Dask configuration that names them.
set -eu
umask 077
mkdir "${1:?Usage: make-keys.sh NEW_FOLDER}"
folder=$(cd "$1" && pwd)
openssl req -x509 -new -nodes -days 365 -subj /CN=distpu-cluster \
    -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 \
    -keyout "$folder/cluster.key" -out "$folder/cluster.pem"
sed "s|/tls/\(cluster\.[a-z]*\)|\"$folder/\1\"|g" "$(dirname "$0")/tls.yaml" > "$folder/tls.yaml"
echo "Wherever a scheduler, a worker or distpu runs: export DASK_CONFIG=$folder"
