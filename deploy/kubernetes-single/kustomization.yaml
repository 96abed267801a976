# One pod: kubectl apply -k deploy/kubernetes-single
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../kubernetes
patches:
  - patch: |
      apiVersion: apps/v1
      kind: StatefulSet
      metadata:
        name: shoal
      spec:
        replicas: 1
        template:
          spec:
            containers:
              - name: shoal
                env:
                  # Itself, and not none: pods that are added then join it, instead of serving apart.
                  - name: SHOAL_SEEDS
                    value: shoal-0.shoal-peers:7946
                  # There is no other pod for clients to move to.
                  - name: SHOAL_DRAIN_DELAY
                    value: "0"
