# From the project's root: docker build -f cluster/Dockerfile -t REGISTRY/geosemi:0.1.0 .
# Ray's version is that of constraints.txt, and CUDA's that of its PyTorch.
FROM rayproject/ray:2.61.0-py311-cu130

# The base image's user `ray`, by number so that Kubernetes can tell that it is not root.
USER 1000:100
COPY --chown=1000:100 . /home/ray/geosemi
# A job without --working-dir runs here.
WORKDIR /home/ray/geosemi
RUN pip install --no-cache-dir --constraint constraints.txt --editable '.[cluster]'

ENV RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true
