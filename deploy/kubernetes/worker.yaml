# Give a cloud role to this account. The other pods run as `default`, so the role does not reach them.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: relay-worker
automountServiceAccountToken: false
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: relay-worker
spec:
  # No `replicas`, so that applying this file never undoes `kubectl scale` or the autoscaler.
  minReadySeconds: 5
  serviceName: relay-worker
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: relay
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: relay
        app.kubernetes.io/component: worker
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      terminationGracePeriodSeconds: 60
      serviceAccountName: relay-worker
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: relay
              app.kubernetes.io/component: worker
      containers:
        - name: relay
          image: gitlab-audit-relay
          args: [worker]
          ports:
            - {name: admin, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/relay, readOnly: true}
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: config
          configMap: {name: relay-config}
        - name: secrets
          projected:
            sources:
              - secret:
                  name: relay-secrets
                  items:
                    # With the sources' tokens, a worker keeps them out of events, and can watch the stream.
                    - {key: gitlab-token, path: gitlab-token}
                    - {key: admin-token, path: admin-token}
                    - {key: redis-password, path: redis-password}
              - secret: {name: relay-sources, optional: true}
              - secret: {name: relay-gitlab-api, optional: true}
              - secret: {name: relay-destinations, optional: true}
  # The claim of a pod that was scaled away may still hold events: see drain-job.yaml.
  persistentVolumeClaimRetentionPolicy:
    whenScaled: Retain
    whenDeleted: Retain
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: relay-worker
  labels:
    app.kubernetes.io/name: relay
    app.kubernetes.io/component: worker
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: relay
    app.kubernetes.io/component: worker
  ports:
    - {name: admin, port: 9464, targetPort: admin}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: relay-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: relay
      app.kubernetes.io/component: worker
