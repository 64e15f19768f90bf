# A scheduler, two workers and one job, on the folder in $DATA:
#   DATA=$PWD OWNER=$(id -u) docker compose -f deploy/compose.yaml up --exit-code-from job
x-common: &common
  image: daskcum
  pull_policy: never
  user: "${OWNER:-1000}"
  volumes: ["${DATA:?set DATA to the folder that holds input.csv}:/data"]

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 4GiB]
    depends_on: [scheduler]
    deploy:
      replicas: 2
  job:
    <<: *common
    command: [daskcum, compute, input.csv, -o, out.zarr, --resume, --scheduler, "tcp://scheduler:8786"]
    depends_on: [worker]
