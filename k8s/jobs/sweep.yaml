# With its --out, deleting this job and applying it again resumes the sweep.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: sweep
  namespace: geosemi
spec:
  clusterSelector:
    ray.io/cluster: geosemi
  submissionMode: HTTPMode  # no pod of its own, whose eviction would fail the job
  entrypoint: python jobs/sweep_minifrance.py --trials 8 --out "$GEOSEMI_RUNS/first-sweep"
