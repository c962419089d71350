# Dask's configuration for a cluster that admits only holders of its key.
distributed:
  comm:
    default-scheme: tls
    require-encryption: true
    tls:
      ca-file: /tls/cluster.pem
      scheduler: {cert: /tls/cluster.pem, key: /tls/cluster.key}
      worker: {cert: /tls/cluster.pem, key: /tls/cluster.key}
      client: {cert: /tls/cluster.pem, key: /tls/cluster.key}
