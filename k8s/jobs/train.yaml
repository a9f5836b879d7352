# With its --out, deleting this job and applying it again resumes the run.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: train
  namespace: geosemi
spec:
  clusterSelector:
    ray.io/cluster: geosemi
  submissionMode: HTTPMode  # no pod of its own, whose eviction would fail the job
  entrypoint: python jobs/minifrance_semisup.py --out "$GEOSEMI_RUNS/first-train"
