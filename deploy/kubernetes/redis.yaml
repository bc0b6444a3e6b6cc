# One durable server. While it is away, events wait in the ingresses' spools.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: relay-redis
spec:
  replicas: 1
  serviceName: relay-redis
  selector:
    matchLabels:
      app.kubernetes.io/name: relay
      app.kubernetes.io/component: redis
  template:
    metadata:
      labels:
        app.kubernetes.io/name: relay
        app.kubernetes.io/component: redis
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: valkey/valkey:9
          # The settings go in on standard input, to keep the password out of the process list.
          command:
            - sh
            - -c
            - |
              exec valkey-server - <<END
              port 6379
              dir /data
              appendonly yes
              appendfsync always
              save ""
              maxmemory 1536mb
              maxmemory-policy noeviction
              requirepass `cat /secrets/redis-password`
              END
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          resources:
            # Rewriting the log can take twice maxmemory.
            requests: {cpu: 250m, memory: 2Gi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: secrets
          projected:
            sources:
              - secret:
                  name: relay-secrets
                  items:
                    - {key: redis-password, path: redis-password}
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
  name: relay-redis
spec:
  selector:
    app.kubernetes.io/name: relay
    app.kubernetes.io/component: redis
  ports:
    - {name: redis, port: 6379, targetPort: redis}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: relay-redis
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: relay
      app.kubernetes.io/component: redis
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: relay
      ports:
        - port: 6379
