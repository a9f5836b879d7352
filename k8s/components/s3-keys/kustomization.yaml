# Gives the Secret `s3` to every Ray node and to MLflow.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: {kind: RayCluster}
    patch: |
      - {op: add, path: /spec/headGroupSpec/template/spec/containers/0/envFrom/-, value: {secretRef: {name: s3}}}
      - {op: add, path: /spec/workerGroupSpecs/0/template/spec/containers/0/envFrom/-, value: {secretRef: {name: s3}}}
      - {op: add, path: /spec/workerGroupSpecs/1/template/spec/containers/0/envFrom/-, value: {secretRef: {name: s3}}}
  - target: {kind: Deployment, name: mlflow}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/envFrom/-, value: {secretRef: {name: s3}}}
