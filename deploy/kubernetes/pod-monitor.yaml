apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: mmdew
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: mmdew}
  podMetricsEndpoints:
    - port: http
