# Not to be applied by itself: an overlay adds the bucket and the image.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: geosemi
resources:
  - namespace.yaml
  - ray.yaml
  - mlflow.yaml
  - postgres.yaml
  - network.yaml
generatorOptions:
  disableNameSuffixHash: true  # kustomize does not follow names into a RayCluster
configMapGenerator:
  - name: settings
    literals:
      - MLFLOW_TRACKING_URI=http://mlflow:5000
      - MLFLOW_TRACKING_USERNAME=admin
      - GEOSEMI_SCALES_TO=8x6cpu+1gpu,4x8cpu  # the worker groups of ray.yaml
  - name: mlflow-login
    files: [login.ini]
