apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: geosemi
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token  # KubeRay makes the Secret `geosemi`
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 300  # longer than the pause between two trials
    securityContext: &unprivileged
      allowPrivilegeEscalation: false
      capabilities: {drop: [ALL]}
    resources:
      requests: {cpu: 200m, memory: 512Mi}
      limits: {cpu: 500m, memory: 512Mi}

  headGroupSpec:
    serviceType: ClusterIP
    rayStartParams:
      num-cpus: "0"  # no training or reading here
      num-gpus: "0"
      dashboard-host: 0.0.0.0
      object-store-memory: "2000000000"
    template:
      metadata:
        annotations: &not-evicted  # jobs' drivers run here, and end with the pod
          cluster-autoscaler.kubernetes.io/safe-to-evict: "false"
          karpenter.sh/do-not-disrupt: "true"
      spec:
        serviceAccountName: geosemi
        automountServiceAccountToken: true  # for the autoscaler
        enableServiceLinks: false
        securityContext: &as-ray
          runAsNonRoot: true
          runAsUser: 1000
          runAsGroup: 100
          fsGroup: 100
          seccompProfile: {type: RuntimeDefault}
        containers:
          - name: ray
            image: geosemi
            securityContext: *unprivileged
            envFrom: &settings
              - configMapRef: {name: settings}
            env: &without-gpus
              - &login
                name: MLFLOW_TRACKING_PASSWORD
                valueFrom:
                  secretKeyRef: {name: mlflow, key: password}
              # On a GPU node without a taint, the pod might otherwise see all of its GPUs.
              - {name: NVIDIA_VISIBLE_DEVICES, value: void}
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: dashboard, containerPort: 8265}
            resources:  # a sweep runs one trial at a time for every 2 GB here
              requests: {cpu: "3", memory: 24Gi, ephemeral-storage: 5Gi}
              limits: {cpu: "4", memory: 24Gi}
            readinessProbe: &ready
              httpGet: {path: /api/healthz, port: 52365}
              timeoutSeconds: 5
            livenessProbe: &alive
              httpGet: {path: /api/healthz, port: 52365}
              initialDelaySeconds: 60
              timeoutSeconds: 5
              failureThreshold: 30
            volumeMounts: &mounts
              - {name: shared-memory, mountPath: /dev/shm}  # Ray's object store, and NCCL
              - {name: scratch, mountPath: /tmp}  # spilled objects, logs, the tile cache, uploads
        volumes:
          - name: shared-memory
            emptyDir: {medium: Memory, sizeLimit: 4Gi}
          - name: scratch
            emptyDir: {sizeLimit: 50Gi}

  workerGroupSpecs:  # jobs learn their sizes from GEOSEMI_SCALES_TO, so change both
    - groupName: gpu  # GPUs in one pod exchange gradients without the network
      minReplicas: 0
      maxReplicas: 2
      rayStartParams:
        object-store-memory: "12000000000"
      template:
        metadata:
          annotations: *not-evicted  # Ray's autoscaler removes the idle ones
        spec:
          serviceAccountName: geosemi
          enableServiceLinks: false
          securityContext: *as-ray
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: ray
              image: geosemi
              securityContext: *unprivileged
              envFrom: *settings
              env: [*login]
              resources:
                requests: {cpu: "24", memory: 96Gi, nvidia.com/gpu: "4", ephemeral-storage: 10Gi}
                limits: {cpu: "24", memory: 96Gi, nvidia.com/gpu: "4"}
              readinessProbe: *ready
              livenessProbe: *alive
              volumeMounts: *mounts
          volumes: &worker-volumes
            - name: shared-memory
              emptyDir: {medium: Memory, sizeLimit: 16Gi}
            - name: scratch
              emptyDir: {sizeLimit: 100Gi}

    - groupName: cpu  # ingest, and the readers that do not fit beside the GPUs
      minReplicas: 0
      maxReplicas: 4
      rayStartParams:
        num-gpus: "0"
        object-store-memory: "6000000000"
      template:
        spec:
          serviceAccountName: geosemi
          enableServiceLinks: false
          securityContext: *as-ray
          containers:
            - name: ray
              image: geosemi
              securityContext: *unprivileged
              envFrom: *settings
              env: *without-gpus
              resources:  # 7, since a node of 8 CPUs keeps some for itself
                requests: {cpu: "7", memory: 24Gi, ephemeral-storage: 10Gi}
                limits: {cpu: "7", memory: 24Gi}
              readinessProbe: *ready
              livenessProbe: *alive
              volumeMounts: *mounts
          volumes: *worker-volumes
