apiVersion: apps/v1
kind: Deployment
metadata:
  name: mmdew
spec:
  # No `replicas`: the autoscaler owns that number, and each apply would reset it.
  selector:
    matchLabels: {app.kubernetes.io/name: mmdew}
  # A new pod is ready once it has restored its partitions, and only then does an old one go.
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  minReadySeconds: 10
  template:
    metadata:
      labels: {app.kubernetes.io/name: mmdew}
    spec:
      # On SIGTERM a worker saves all unsaved state and leaves the group. Killing it sooner only costs a replay.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      # Their variables would start with MMDEW_, as settings do.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: mmdew}
      containers:
        - name: worker
          image: mmdew
          args: [run, --config, /etc/mmdew/mmdew.toml]
          ports:
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: settings, mountPath: /etc/mmdew, readOnly: true}
            - {name: kafka, mountPath: /etc/kafka, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: mmdew}
        - name: kafka
          secret: {secretName: mmdew-kafka, optional: true}
