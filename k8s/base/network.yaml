# `kubectl port-forward` passes by these.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: only-dns
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  egress:
    - ports:  # to any address, since a node may have its own cache
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ray
spec:
  podSelector: &ray
    matchLabels: {ray.io/cluster: geosemi}
  policyTypes: [Ingress, Egress]
  ingress:
    - from: [{podSelector: *ray}]  # Ray, gloo and NCCL choose their ports
  egress:
    - to: [{podSelector: *ray}]
    - to: [{podSelector: {matchLabels: {app: mlflow}}}]
      ports: [{port: 5000}]
    - ports: [{port: 443}]  # S3, the exchange of identity tokens, pretrained weights
    - to: [{ipBlock: {cidr: 169.254.170.23/32}}]  # the agent of EKS Pod Identity
      ports: [{port: 80}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ray-head
spec:
  podSelector:
    matchLabels: {ray.io/cluster: geosemi, ray.io/node-type: head}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:  # the operator submits RayJobs
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kuberay-system}
      ports: [{port: 8265}]
  egress:
    - ports: [{port: 6443}]  # the autoscaler, where Kubernetes' API is not on 443
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mlflow
spec:
  podSelector:
    matchLabels: {app: mlflow}
  policyTypes: [Ingress, Egress]
  ingress:
    - from: [{podSelector: {matchLabels: {ray.io/cluster: geosemi}}}]
      ports: [{port: 5000}]
  egress:
    - to: [{podSelector: {matchLabels: {app: postgres}}}]
      ports: [{port: 5432}]
    - ports: [{port: 443}]
    - to: [{ipBlock: {cidr: 169.254.170.23/32}}]
      ports: [{port: 80}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: postgres
spec:
  podSelector:
    matchLabels: {app: postgres}
  policyTypes: [Ingress]
  ingress:
    - from: [{podSelector: {matchLabels: {app: mlflow}}}]
      ports: [{port: 5432}]
