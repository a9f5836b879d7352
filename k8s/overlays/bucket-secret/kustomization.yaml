# An existing bucket, with keys from the Secret `s3`. Fill in what is in capitals.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: geosemi
resources: [../../base]
components:
  - ../../components/s3-keys
  # - ../../components/one-gpu  # unless the GPU nodes have four or more each
images:
  - {name: geosemi, newName: REGISTRY/geosemi, newTag: TAG}
configMapGenerator:
  - name: settings
    behavior: merge
    literals:
      - AWS_DEFAULT_REGION=REGION
      - GEOSEMI_DATA=s3://BUCKET/data
      - GEOSEMI_RUNS=s3://BUCKET/runs
      - ARTIFACTS=s3://BUCKET/mlflow
      # For a server other than Amazon's. Its port must be open in base/network.yaml, as 443 is.
      # - AWS_ENDPOINT_URL=https://HOST
patches:
  - target: {kind: RayCluster}  # one kind of GPU, since the slowest sets the pace
    patch: |
      - op: add
        path: /spec/workerGroupSpecs/0/template/spec/nodeSelector
        value: {node.kubernetes.io/instance-type: GPU_INSTANCE_TYPE}
