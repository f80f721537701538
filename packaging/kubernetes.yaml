# Three peers, in any namespace that has a Secret named pulsetree with a token. See docs/containers.md.
apiVersion: v1
kind: Service
metadata:
  name: pulsetree
spec:
  clusterIP: None
  # No peer is ready until they have found each other by these names.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: pulsetree }
  ports:
    - { name: peers-tcp, port: 7400 }
    - { name: peers-quic, port: 7400, protocol: UDP }
    - { name: api, port: 7401 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pulsetree
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: pulsetree }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pulsetree
spec:
  serviceName: pulsetree
  replicas: 3
  # The first peer waits for the others, so they must not wait for it.
  podManagementPolicy: Parallel
  # In a rolling update, this gives each peer time to catch up before the next one stops.
  minReadySeconds: 30
  selector:
    matchLabels: { app.kubernetes.io/name: pulsetree }
  template:
    metadata:
      labels: { app.kubernetes.io/name: pulsetree }
    spec:
      # The variables that Kubernetes makes for a Service could be taken for settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # Otherwise each start would open the peer's secret files to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: { app.kubernetes.io/name: pulsetree }
      containers:
        - name: pulsetree
          # Build the image, push it to your registry, and put its name here.
          image: pulsetree:0.1.1
          env:
            - name: POD
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
            - name: NAMESPACE
              valueFrom:
                fieldRef: { fieldPath: metadata.namespace }
            - name: PULSETREE_TOKEN
              valueFrom:
                secretKeyRef: { name: pulsetree, key: token }
            - name: PULSETREE_BOOTSTRAP
              value: pulsetree-0.pulsetree,pulsetree-1.pulsetree,pulsetree-2.pulsetree
            - name: PULSETREE_EXPECT
              value: "3"
            - name: PULSETREE_ADVERTISE
              value: $(POD).pulsetree.$(NAMESPACE).svc:7400
            - name: PULSETREE_ADVERTISE_API
              value: https://$(POD).pulsetree.$(NAMESPACE).svc:7401
          ports:
            - { name: peers-tcp, containerPort: 7400 }
            - { name: peers-quic, containerPort: 7400, protocol: UDP }
            - { name: api, containerPort: 7401 }
          # After a crash, a peer may take long to check a large store.
          startupProbe:
            httpGet: { scheme: HTTPS, port: api, path: /livez }
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 900
          livenessProbe:
            httpGet: { scheme: HTTPS, port: api, path: /livez }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { scheme: HTTPS, port: api, path: /readyz }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: { cpu: 250m, memory: 512Mi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/pulsetree }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
