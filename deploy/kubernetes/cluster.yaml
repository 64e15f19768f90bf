# A standing cluster, at tcp://daskcum-scheduler:8786 within its namespace.
# Change the image. The secret holds AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: daskcum
spec:
  worker:
    replicas: 4
    spec:
      containers:
        - name: worker
          image: &image registry.example/daskcum:0.3.0
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 8GiB]
          envFrom:
            - secretRef:
                name: daskcum-s3
          resources:
            limits: {cpu: "4", memory: 8Gi}
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: *image
          args: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            limits: {cpu: "1", memory: 8Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: daskcum
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
