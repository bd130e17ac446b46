apiVersion: apps/v1
kind: Deployment
metadata:
  name: celwall
  labels:
    app.kubernetes.io/name: celwall
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: celwall
  # An old pod stops only after a new one has been ready long enough for load balancers to discover it.
  minReadySeconds: 10
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: celwall
    spec:
      # This must exceed limits.shutdown_delay plus limits.drain_timeout, or requests in flight are cut off.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: celwall
      containers:
        - name: celwall
          # Replace this with the name and tag under which you pushed your build of the Dockerfile.
          image: celwall
          ports:
            - name: http
              containerPort: 8080
            - name: admin
              containerPort: 9090
          env:
            # The default is loopback, which neither the kubelet nor Prometheus can reach.
            - name: CELWALL_ADMIN_LISTEN
              value: 0.0.0.0:9090
            - name: CELWALL_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: celwall, key: admin-token}
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: celwall, key: redis-password}
            - name: SIGNING_KEY
              valueFrom:
                secretKeyRef: {name: celwall, key: signing-key}
          # Start-up can wait 10 s for Redis and another 10 s for downloaded lists.
          startupProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 2
          # This is lenient, because restarting a busy pod adds to the load on the others.
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # There is no CPU limit, because throttling delays requests. A flood can fill limits.state_memory, 256 MiB.
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            # Mount the whole directory, because Kubernetes never updates a file that is mounted with subPath.
            - name: config
              mountPath: /etc/celwall
              readOnly: true
            - name: data
              mountPath: /var/lib/celwall
      volumes:
        - name: config
          configMap:
            name: celwall
        # Each pod needs its own data directory. A new pod gets the API rules from Redis.
        - name: data
          emptyDir:
            # This leaves room for `limits.body_disk`, which is 6 GiB. A pod that exceeds it is evicted.
            sizeLimit: 7Gi
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: celwall
  labels:
    app.kubernetes.io/name: celwall
spec:
  maxUnavailable: 1
  # A pod that cannot start must not block a node drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: celwall
