# Set the image to your own build, create the key, and apply:
#   kubectl create secret generic harmophase --from-literal=api-key=KEY
#   kubectl apply -f deploy/kubernetes.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: harmophase
spec:
  selector:
    matchLabels: {app: harmophase}
  template:
    metadata:
      labels: {app: harmophase}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8000"
    spec:
      automountServiceAccountToken: false
      # Otherwise the Service's name yields a variable HARMOPHASE_PORT=tcp://…, which is one of our settings.
      enableServiceLinks: false
      # The pause before the stop, and then HARMOPHASE_SHUTDOWN_SECONDS.
      terminationGracePeriodSeconds: 75
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: harmophase
          image: harmophase:0.3.0
          ports:
            - {name: http, containerPort: 8000}
          env:
            - name: HARMOPHASE_API_KEY
              valueFrom:
                secretKeyRef: {name: harmophase, key: api-key}
          resources:
            requests: {cpu: "1", memory: 1Gi}
            # Room for HARMOPHASE_MAX_MEMORY_BYTES (2 GiB) and the process itself.
            limits: {memory: 4Gi}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 15
            timeoutSeconds: 5
          lifecycle:
            # New requests arrive until the Service has dropped the pod.
            preStop:
              exec: {command: [sleep, "5"]}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: harmophase
spec:
  selector: {app: harmophase}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: harmophase
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: harmophase}
  minReplicas: 2
  maxReplicas: 10
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 70}
