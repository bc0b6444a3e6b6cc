# Optional: scales the workers on backlog. The metrics come through autoscaling-adapter.yaml.
# The metric that asks for the most workers wins, and none is removed while a metric is missing.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: relay-worker
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: StatefulSet, name: relay-worker}
  minReplicas: 2
  maxReplicas: 8
  metrics:
    - type: External
      external:
        metric: {name: relay_backlog_events}
        target: {type: AverageValue, averageValue: "20000"}
    - type: External
      external:
        metric: {name: relay_inbox_requests}
        target: {type: AverageValue, averageValue: "5000"}
    # While any worker's spool holds events this asks for every worker, so none of them is scaled away.
    - type: External
      external:
        metric: {name: relay_spool_bytes}
        target: {type: AverageValue, averageValue: "1"}
    # If one was removed with events all the same, this brings every worker back to its claim.
    - type: External
      external:
        metric: {name: relay_stranded_spool_bytes}
        target: {type: AverageValue, averageValue: "1"}
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 600
      policies:
        - {type: Pods, value: 1, periodSeconds: 120}
