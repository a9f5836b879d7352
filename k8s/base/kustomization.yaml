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
      - GEOSEMI_SCALES_TO=2x24cpu+4gpu,4x7cpu  # the worker groups of ray.yaml
      - GEOSEMI_CACHE_GB=10  # on each node; keep it below the `scratch` volumes of ray.yaml
      # The names that MLflow answers to. Others get 403, while /health stays green.
      - MLFLOW_SERVER_ALLOWED_HOSTS=mlflow:*,mlflow.geosemi:*,mlflow.geosemi.svc:*,mlflow.geosemi.svc.cluster.local:*,localhost:*,127.0.0.1:*
  - name: mlflow-login
    files: [login.ini]
