# A scheduler, four workers and the driver. You supply:
# - an image with dsht and your solver, in place of `dsht-solver`;
# - a ReadWriteMany claim `campaign` that holds campaign.toml and the model's files;
# - keys:
#     openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=dsht -keyout key.pem -out cert.pem
#     kubectl create secret generic dsht-keys --from-file=cert.pem --from-file=key.pem
# The campaign file ends with
#     [cluster]
#     address = "tls://dsht-scheduler:8786"
#     tls = { ca = "/keys/cert.pem", cert = "/keys/cert.pem", key = "/keys/key.pem" }
# Then: kubectl apply -f kubernetes.yaml; kubectl logs -f job/dsht-run; kubectl delete -f kubernetes.yaml
apiVersion: v1
kind: Service
metadata: { name: dsht-scheduler }
spec:
  selector: { app: dsht-scheduler }
  ports: [{ port: 8786 }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: dsht-scheduler }
spec:
  selector: { matchLabels: { app: dsht-scheduler } }
  template:
    metadata: { labels: { app: dsht-scheduler } }
    spec:
      containers:
        - name: scheduler
          image: dsht-solver
          command: [dask, scheduler, --protocol=tls, --port=8786, --no-dashboard,
                    "--dashboard-address=127.0.0.1:0", --tls-ca-file=/keys/cert.pem,
                    --tls-cert=/keys/cert.pem, --tls-key=/keys/key.pem]
          volumeMounts: [{ name: keys, mountPath: /keys, readOnly: true }]
      volumes: [{ name: keys, secret: { secretName: dsht-keys } }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: dsht-worker }
spec:
  replicas: 4
  selector: { matchLabels: { app: dsht-worker } }
  template:
    metadata: { labels: { app: dsht-worker } }
    spec:
      containers:
        - name: worker
          image: dsht-solver
          command: [dask, worker, "tls://dsht-scheduler:8786", --nthreads=2, --memory-limit=0,
                    --no-dashboard, "--dashboard-address=127.0.0.1:0", --tls-ca-file=/keys/cert.pem,
                    --tls-cert=/keys/cert.pem, --tls-key=/keys/key.pem]
          resources: { requests: { cpu: 2, memory: 4Gi } }
          volumeMounts:
            - { name: keys, mountPath: /keys, readOnly: true }
            - { name: campaign, mountPath: /campaign }
      volumes:
        - { name: keys, secret: { secretName: dsht-keys } }
        - { name: campaign, persistentVolumeClaim: { claimName: campaign } }
---
apiVersion: batch/v1
kind: Job
metadata: { name: dsht-run }
spec:
  template:
    spec:
      restartPolicy: OnFailure  # the same command carries on
      containers:
        - name: driver
          image: dsht-solver
          command: [dsht, run, /campaign/campaign.toml]
          volumeMounts:
            - { name: keys, mountPath: /keys, readOnly: true }
            - { name: campaign, mountPath: /campaign }
      volumes:
        - { name: keys, secret: { secretName: dsht-keys } }
        - { name: campaign, persistentVolumeClaim: { claimName: campaign } }
