# A GPU cluster for the Dask operator. It insists on TLS, and the policy below keeps other pods out as well.
#
#   deploy/certificates.sh tls && kubectl create secret generic tlrdask-tls --from-file=tls
#   kubectl apply -f deploy/kubernetes.yaml
#
# Replace the image by the one that you built from deploy/Dockerfile.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: tlrdask
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &user {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      volumes: &volumes
        - name: tls
          secret: {secretName: tlrdask-tls, defaultMode: 288}  # 0440
      containers:
        - name: scheduler
          image: &image tlrdask:0.1.0
          args:
            - dask
            - scheduler
            - --protocol=tls
            - --port=8786
            - --dashboard-address=127.0.0.1:8787
            - --tls-ca-file=/tls/ca.pem
            - --tls-cert=/tls/cert.pem
            - --tls-key=/tls/key.pem
            - --preload=tlrdask.cluster.kubernetes
            - --operator-host=0.0.0.0
            - --operator-port=8788
            # For graceful retirement and autoscaling. Whoever reaches the port can then retire workers.
            # - --operator-api
          env:
            - &encryption {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True"}
          volumeMounts: &mounts
            - {name: tls, mountPath: /tls, readOnly: true}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-operator, containerPort: 8788, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
            periodSeconds: 30
          resources:
            requests: {cpu: "2", memory: 8Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: tlrdask
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        # The operator scales down through the port of this name. It does not lead to the dashboard.
        - {name: http-dashboard, port: 8788, targetPort: http-operator, protocol: TCP}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext: *user
      volumes: *volumes
      containers:
        - name: worker
          image: *image
          args:
            - dask
            - cuda
            - worker
            - --name=$(DASK_WORKER_NAME)
            - --rmm-pool-size=0.9
            - --set-rmm-allocator-for-libs=cupy
            - --device-memory-limit=0.7
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
            - --tls-ca-file=/tls/ca.pem
            - --tls-cert=/tls/cert.pem
            - --tls-key=/tls/key.pem
          env:
            - *encryption
            # The operator would fill in a tcp:// address.
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://tlrdask-scheduler:8786"}
          volumeMounts: *mounts
          resources:
            requests: {cpu: "4", memory: 64Gi}
            limits: {nvidia.com/gpu: "1", memory: 64Gi}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tlrdask
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: tlrdask}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: tlrdask}
        - podSelector:
            matchLabels: {tlrdask/client: "true"}
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
      ports:
        - {port: 8788, protocol: TCP}
