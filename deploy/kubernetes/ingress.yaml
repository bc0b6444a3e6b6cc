apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: relay-ingress
spec:
  replicas: 2
  serviceName: relay-ingress
  # With OrderedReady, a lost pod would not be replaced while relay-ingress-0 is down.
  podManagementPolicy: Parallel
  # ./roll-out replaces these pods. With Parallel, Kubernetes's own rolling update can stop the only ready one:
  # before 1.34 it ignores minReadySeconds, and without the feature gate MaxUnavailableStatefulSet (on by default from
  # 1.37) it stops relay-ingress-1 while relay-ingress-0 is down.
  updateStrategy:
    type: OnDelete
  # The time for a load balancer to find a new pod. ./roll-out waits for it before it stops the next.
  minReadySeconds: 20
  selector:
    matchLabels:
      app.kubernetes.io/name: relay
      app.kubernetes.io/component: ingress
  template:
    metadata:
      labels:
        app.kubernetes.io/name: relay
        app.kubernetes.io/component: ingress
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      terminationGracePeriodSeconds: 60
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
              app.kubernetes.io/component: ingress
      containers:
        - name: relay
          image: gitlab-audit-relay
          args: [ingress]
          ports:
            - {name: events, containerPort: 8080}
            - {name: admin, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          # Stays true while Redis is down, as long as the spool has room.
          readinessProbe:
            httpGet: {path: /readyz, port: events}
            periodSeconds: 2
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 256Mi}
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
                    - {key: gitlab-token, path: gitlab-token}
                    - {key: admin-token, path: admin-token}
                    - {key: redis-password, path: redis-password}
              # For the tokens of further sources.
              - secret: {name: relay-sources, optional: true}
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
  name: relay-ingress
  labels:
    app.kubernetes.io/name: relay
    app.kubernetes.io/component: ingress
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: relay
    app.kubernetes.io/component: ingress
  ports:
    - {name: admin, port: 9464, targetPort: admin}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: relay-ingress
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: relay
      app.kubernetes.io/component: ingress
---
apiVersion: v1
kind: Service
metadata:
  name: relay
spec:
  selector:
    app.kubernetes.io/name: relay
    app.kubernetes.io/component: ingress
  ports:
    - {name: events, port: 8080, targetPort: events}
