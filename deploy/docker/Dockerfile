# From the checkout's root: docker build -f deploy/docker/Dockerfile -t distpu .
FROM python:3.12-slim

# rasterio's wheel links against expat.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /source/
COPY distpu /source/distpu
RUN pip install --no-cache-dir "/source[raster,lidar,vector,excel,s3]" && rm -rf /source

# Dask refuses to listen or connect until the cluster's key is mounted at /tls.
COPY deploy/tls.yaml /etc/dask/tls.yaml

# A home that any user may write to, for the compiled numerics.
ENV HOME=/tmp
USER 1000:1000
WORKDIR /data
CMD ["distpu", "--help"]
