# Every optional part of the chart, switched on. Replace the names with your own.
image:
  repository: my-team/pacflight
secret: pacflight
warehouse: s3://lake/warehouse
objectStore:
  secret: pacflight-s3
  env:
    AWS_ENDPOINT: https://s3.storage.svc:8333
    AWS_REGION: us-east-1
etcd:
  endpoints: ["https://etcd-0.etcd:2379", "https://etcd-1.etcd:2379", "https://etcd-2.etcd:2379"]
  user: pacflight
  passwordSecret: pacflight-etcd
  tlsSecret: pacflight-etcd-tls
  clientCertificate: true
tls:
  secret: pacflight-tls
benchmark:
  enabled: true
  location: s3://lake/tpch
