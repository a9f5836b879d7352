# To try it out: no GPUs, and S3 in the cluster. Fill in what is in capitals.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: geosemi
resources: [../../base, s3.yaml]
components: [../../components/s3-keys]
images:
  - {name: geosemi, newName: REGISTRY/geosemi, newTag: TAG}
configMapGenerator:
  - name: settings
    behavior: merge
    literals:
      - AWS_DEFAULT_REGION=us-east-1
      - AWS_ENDPOINT_URL=http://s3:8333
      - GEOSEMI_RUNS=s3://geosemi/runs
      - GEOSEMI_SCALES_TO=2x2cpu
      - ARTIFACTS=s3://geosemi/mlflow
patches:
  - target: {kind: RayCluster}
    path: small.yaml
