apiVersion: apps/v1
kind: Deployment
metadata:
  name: mlflow
spec:
  strategy: {type: Recreate}  # two versions must not share the database
  selector:
    matchLabels: {app: mlflow}
  template:
    metadata:
      labels: {app: mlflow}
    spec:
      serviceAccountName: geosemi
      enableServiceLinks: false  # they would set MLFLOW_PORT to a URL
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 100
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mlflow
          image: geosemi
          command:
            - mlflow
            - server
            - --app-name=basic-auth
            - --host=0.0.0.0
            - --port=5000
            - --workers=2
            - --backend-store-uri=postgresql+psycopg2://mlflow@postgres:5432/mlflow
            - --artifacts-destination=$(ARTIFACTS)
          envFrom:
            - configMapRef: {name: settings}
          env:
            - {name: MLFLOW_AUTH_CONFIG_PATH, value: /etc/mlflow/login.ini}
            - {name: MLFLOW_SERVER_ENABLE_JOB_EXECUTION, value: "false"}
            - {name: MLFLOW_MODEL_CATALOG_URI, value: ""}
            - name: PGPASSWORD  # so that no URI holds it
              valueFrom:
                secretKeyRef: {name: postgres, key: password}
            - name: MLFLOW_AUTH_ADMIN_PASSWORD
              valueFrom:
                secretKeyRef: {name: mlflow, key: password}
            - name: MLFLOW_FLASK_SERVER_SECRET_KEY
              valueFrom:
                secretKeyRef: {name: mlflow, key: session-key}
          ports:
            - {name: http, containerPort: 5000}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 250m, memory: 1536Mi}
            limits: {cpu: "2", memory: 3Gi}
          startupProbe:
            httpGet: &health {path: /health, port: 5000}
            failureThreshold: 30
          readinessProbe:
            httpGet: *health
            timeoutSeconds: 5
          livenessProbe:
            httpGet: *health
            timeoutSeconds: 10
            failureThreshold: 6
          volumeMounts:
            - {name: login, mountPath: /etc/mlflow, readOnly: true}
      volumes:
        - name: login
          configMap: {name: mlflow-login}
---
apiVersion: v1
kind: Service
metadata:
  name: mlflow
spec:
  selector: {app: mlflow}
  ports:
    - {name: http, port: 5000}
