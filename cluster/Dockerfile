# From the project's root: docker build -f cluster/Dockerfile -t REGISTRY/geosemi:TAG .
# PyTorch's wheels bring their own CUDA libraries, so the base needs none.
FROM python:3.11-slim-bookworm

# g++ is for torch.compile, libexpat1 for rasterio, and the others for KubeRay and Ray's launcher.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ libexpat1 openssh-client procps rsync wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --gid 100 --create-home --shell /bin/bash ray

# A job without --working-dir runs here.
WORKDIR /home/ray/geosemi
# The dependencies come first, with empty packages, so that an edit rebuilds only the last layers.
COPY constraints.txt pyproject.toml ./
RUN mkdir -p datasets_ingest platform/geosemi && touch README.md \
    && pip install --no-cache-dir --constraint constraints.txt --editable '.[cluster]' \
    && chown -R 1000:100 .
COPY --chown=1000:100 . .

# By number, so that Kubernetes can tell that it is not root.
USER 1000:100
# GKE mounts the driver in /usr/local/nvidia.
ENV RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility LD_LIBRARY_PATH=/usr/local/nvidia/lib64
RUN pip check && python -c "import geosemi.workflows.sweep, geosemi.engine.ray_train, psycopg2" \
    && python -c "import datasets_ingest.sources.fetching, planetary_computer, s3fs, gcsfs, adlfs"
