- {op: test, path: /spec/workerGroupSpecs/0/groupName, value: gpu}
- {op: remove, path: /spec/workerGroupSpecs/0}
- {op: replace, path: /spec/workerGroupSpecs/0/maxReplicas, value: 2}
- {op: replace, path: /spec/workerGroupSpecs/0/rayStartParams/object-store-memory, value: "500000000"}
- op: replace
  path: /spec/workerGroupSpecs/0/template/spec/containers/0/resources
  value:
    requests: {cpu: "2", memory: 6Gi}
    limits: {cpu: "2", memory: 6Gi}
- {op: replace, path: /spec/headGroupSpec/rayStartParams/object-store-memory, value: "500000000"}
- op: replace
  path: /spec/headGroupSpec/template/spec/containers/0/resources
  value:
    requests: {cpu: "1", memory: 8Gi}
    limits: {cpu: "2", memory: 8Gi}
