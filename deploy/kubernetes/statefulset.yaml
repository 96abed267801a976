apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: shoal
  labels:
    app.kubernetes.io/name: shoal
spec:
  # A majority of the seeds below must run. For a single pod, apply ../kubernetes-single instead.
  replicas: 3
  serviceName: shoal-peers
  # The first pod cannot be ready alone, so an ordered start would never reach the second.
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels:
      app.kubernetes.io/name: shoal
  template:
    metadata:
      labels:
        app.kubernetes.io/name: shoal
    spec:
      # More than SHOAL_DRAIN_DELAY, SHOAL_DRAIN_TIMEOUT and SHOAL_CLOSE_TIMEOUT together.
      terminationGracePeriodSeconds: 110
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile:
          type: RuntimeDefault
      # Preferences, so that the pods also start where there are no zones, or just one machine.
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: shoal
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: shoal
      containers:
        - name: shoal
          # Build the Dockerfile, push the image to your registry, and name it here.
          image: shoal:local
          ports:
            - name: client
              containerPort: 8080
            - name: redis
              containerPort: 6379
            - name: management
              containerPort: 8081
            - name: peer
              containerPort: 7946
          env:
            - name: SHOAL_NODE_ID
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            # Not the pod's name, which DNS may go on resolving to the previous pod.
            - name: SHOAL_ADVERTISE_ADDR
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
            # Empty, and so unset, where Kubernetes does not copy this label from the machine to the pod.
            - name: SHOAL_ZONE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['topology.kubernetes.io/zone']
            # Not the service's name: a pod that found only itself there would form a cluster of its own.
            - name: SHOAL_SEEDS
              value: shoal-0.shoal-peers:7946,shoal-1.shoal-peers:7946,shoal-2.shoal-peers:7946
            - name: SHOAL_AUTH_TOKEN
              valueFrom:
                secretKeyRef:
                  name: shoal
                  key: token
            - name: SHOAL_PEER_SECRET
              valueFrom:
                secretKeyRef:
                  name: shoal
                  key: peer-secret
            - name: SHOAL_RESP_ADDR
              value: ":6379"
            - name: SHOAL_MAX_MEMORY
              value: 1536Mi
            # Time for every kube-proxy to drop the pod, since none of them retries a refused write.
            - name: SHOAL_DRAIN_DELAY
              value: 10s
            - name: SHOAL_DRAIN_TIMEOUT
              value: 60s
          # No CPU limit: to its peers, a throttled node looks like one that is failing.
          resources:
            requests:
              cpu: "1"
              memory: 2Gi
            limits:
              memory: 2Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          startupProbe:
            httpGet:
              path: /health
              port: management
            periodSeconds: 2
            failureThreshold: 150
          # Not /ready: restarting the nodes that wait for a majority would lose what they hold.
          livenessProbe:
            httpGet:
              path: /health
              port: management
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          readinessProbe:
            httpGet:
              path: /ready
              port: management
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
