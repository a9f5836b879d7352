apiVersion: v1
kind: Namespace
metadata:
  name: geosemi
  labels:
    pod-security.kubernetes.io/enforce: baseline
---
# The identity of all that use the bucket. Only the head mounts its Kubernetes token.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: geosemi
automountServiceAccountToken: false
