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

# Any user may write to this home. One who does not own the image's compiled numerics compiles them there.
ENV HOME=/tmp NUMBA_CACHE_DIR=/var/cache/numba
ARG USER_ID=1000
RUN install -d -o "$USER_ID" /var/cache/numba
USER $USER_ID:1000

# One job with full cells and gaps compiles all that gridding needs, for the processor that builds the image.
RUN python -c "import distpu, numpy; distpu.grid(numpy.random.default_rng(0).random((300_000, 3)), spacing=0.004)"
WORKDIR /data
CMD ["distpu", "--help"]
