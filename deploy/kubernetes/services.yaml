# For clients. It holds the pods that are ready.
apiVersion: v1
kind: Service
metadata:
  name: shoal
  labels:
    app.kubernetes.io/name: shoal
spec:
  selector:
    app.kubernetes.io/name: shoal
  ports:
    - name: client
      port: 8080
      targetPort: client
    - name: redis
      port: 6379
      targetPort: redis
---
# Gives each pod a DNS name. No pod is ready until a majority have met, so the names must come first.
apiVersion: v1
kind: Service
metadata:
  name: shoal-peers
  labels:
    app.kubernetes.io/name: shoal
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: shoal
  ports:
    - name: peer
      port: 7946
      targetPort: peer
    - name: management
      port: 8081
      targetPort: management
