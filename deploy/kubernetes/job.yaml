# One job with a cluster of its own, which the operator removes when the job succeeds.
# Change the image and the two URLs. The secret holds AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: daskcum-job
spec:
  job:
    spec:
      # A restart would meet bad data for ever. To resume, delete the job and apply it again.
      restartPolicy: Never
      containers:
        - name: job
          image: &image registry.example/daskcum:0.3.0
          args:
            - daskcum
            - compute
            - s3://bucket/data.zarr
            - -o
            - s3://bucket/out.zarr
            - --resume
            - --scheduler
            - $(DASK_SCHEDULER_ADDRESS)
            - --worker-timeout
            - "1800"
          envFrom: &credentials
            - secretRef:
                name: daskcum-s3
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 8GiB]
              envFrom: *credentials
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
            dask.org/cluster-name: daskcum-job
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
