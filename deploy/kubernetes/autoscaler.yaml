apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: mmdew
spec:
  scaleTargetRef: {name: mmdew}
  minReplicaCount: 2
  # KEDA also stops at the number of partitions.
  maxReplicaCount: 12
  advanced:
    horizontalPodAutoscalerConfig:
      # Each step moves partitions, and lag grows while they restore. Slow steps keep that from asking for more.
      behavior:
        scaleUp:
          stabilizationWindowSeconds: 120
          policies: [{type: Pods, value: 2, periodSeconds: 180}]
        scaleDown:
          stabilizationWindowSeconds: 900
          policies: [{type: Pods, value: 1, periodSeconds: 600}]
  triggers:
    # The same cluster, group and input as in mmdew.toml. A secured cluster needs an authenticationRef too.
    - type: kafka
      metadata:
        bootstrapServers: kafka:9092
        consumerGroup: fraud
        topic: payments
        lagThreshold: "100000"
        offsetResetPolicy: earliest
