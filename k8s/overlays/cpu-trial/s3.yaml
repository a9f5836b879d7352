apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: s3
spec:
  serviceName: s3
  selector:
    matchLabels: {app: s3}
  template:
    metadata:
      labels: {app: s3}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 100
        fsGroup: 100
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: s3
          image: geosemi
          command:  # SeaweedFS. Only its S3 gateway, which checks the keys, listens beyond loopback.
            - weed
            - server
            - -dir=/data
            - -ip=127.0.0.1
            - -ip.bind=127.0.0.1
            - -master.telemetry=false
            - -master.peers=none
            - -master.volumeSizeLimitMB=1024
            - -volume.max=200
            - -s3
            - -s3.ip.bind=0.0.0.0
            - -s3.port=8333
            - -s3.port.iceberg=0
            - -s3.port.lance=0
          envFrom:
            - configMapRef: {name: settings}
            - secretRef: {name: s3}
          env:
            - {name: AWS_ENDPOINT_URL, value: "http://127.0.0.1:8333"}
          ports:
            - {name: s3, containerPort: 8333}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {cpu: "2", memory: 2Gi}
          startupProbe:  # it has started once it has the bucket
            exec:
              command:
                - python
                - -c
                - import s3fs; s3fs.S3FileSystem().makedirs("geosemi", exist_ok=True)
            timeoutSeconds: 30
            failureThreshold: 30
          readinessProbe:
            tcpSocket: {port: 8333}
          livenessProbe:
            tcpSocket: {port: 8333}
            failureThreshold: 6
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: s3
spec:
  selector: {app: s3}
  ports:
    - {name: s3, port: 8333}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: s3
spec:
  podSelector:
    matchLabels: {app: s3}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {matchLabels: {ray.io/cluster: geosemi}}
        - podSelector: {matchLabels: {app: mlflow}}
      ports: [{port: 8333}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: to-s3
spec:
  podSelector: {}  # the policy above admits only Ray and MLflow
  policyTypes: [Egress]
  egress:
    - to: [{podSelector: {matchLabels: {app: s3}}}]
      ports: [{port: 8333}]
