# For nodes with one GPU each. Gradients then cross the network between all workers.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
configMapGenerator:
  - name: settings
    behavior: merge
    options: {disableNameSuffixHash: true}
    literals:
      - GEOSEMI_SCALES_TO=8x6cpu+1gpu,4x7cpu
patches:
  - target: {kind: RayCluster}
    patch: |
      - {op: test, path: /spec/workerGroupSpecs/0/groupName, value: gpu}
      - {op: replace, path: /spec/workerGroupSpecs/0/maxReplicas, value: 8}
      - {op: replace, path: /spec/workerGroupSpecs/0/rayStartParams/object-store-memory, value: "6000000000"}
      - op: replace
        path: /spec/workerGroupSpecs/0/template/spec/containers/0/resources
        value:
          requests: {cpu: "6", memory: 24Gi, nvidia.com/gpu: "1", ephemeral-storage: 10Gi}
          limits: {cpu: "6", memory: 24Gi, nvidia.com/gpu: "1"}
