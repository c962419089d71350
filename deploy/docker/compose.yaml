# A scheduler and workers on one host. No port is published.
name: distpu

x-node: &node
  image: distpu
  pull_policy: never
  init: true
  user: ${RUN_AS:?Export RUN_AS as uid:gid, the owner of the keys and the data}
  environment:
    DASK_SCHEDULER_ADDRESS: tls://scheduler:8786
  volumes:
    - ${KEYS:?Export KEYS as the folder that make-keys.sh made}:/tls:ro
    - ${DATA:?Export DATA as the folder of the input and the output}:/data

services:
  scheduler:
    <<: *node
    command: [dask, scheduler, --protocol, tls, --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8787))"]
      interval: 5s
      retries: 12

  worker:
    <<: *node
    command: [dask, worker, --protocol, tls, --nthreads, "2", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    restart: on-failure
    depends_on:
      scheduler: {condition: service_healthy}

  distpu:
    <<: *node
    profiles: [command]
    entrypoint: [distpu]
    depends_on:
      scheduler: {condition: service_healthy}
