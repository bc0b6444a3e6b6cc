# Optional: the way in for GitLab. Set the host, and put its certificate in the Secret relay-tls.
# The controller must do what ../../docs/deployment.md#behind-another-proxy lists.
# Give GitLab the https URL: a redirect loses the event.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: relay
  # For ingress-nginx, which otherwise refuses a body over 1 MiB and never sends a POST to the other pod.
  annotations:
    nginx.ingress.kubernetes.io/proxy-body-size: 25m
    nginx.ingress.kubernetes.io/proxy-connect-timeout: "1"
    nginx.ingress.kubernetes.io/proxy-next-upstream: error timeout http_503 non_idempotent
spec:
  tls:
    - hosts: [relay.example.com]
      secretName: relay-tls
  rules:
    - host: relay.example.com
      http:
        paths:
          - path: /logs
            pathType: Prefix
            backend:
              service:
                name: relay
                port: {name: events}
