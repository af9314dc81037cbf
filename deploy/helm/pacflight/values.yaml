image:
  # Required: where you pushed the image built from deploy/Containerfile.
  repository: ""
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Required: a Secret with the keys cluster-key and admin-password.
secret: ""

# Required: the URL of managed tables and replayed answers, such as s3://lake/warehouse.
warehouse: ""

objectStore:
  # A Secret whose keys become variables, such as AWS_ACCESS_KEY_ID.
  secret: ""
  # Variables that are not secret, such as AWS_REGION and AWS_ENDPOINT.
  env: {}

etcd:
  # Required. The chart does not run etcd.
  endpoints: []
  prefix: /pacflight
  user: ""
  # With a user: a Secret with the key password.
  passwordSecret: ""
  # A Secret with ca.crt and, for a client certificate, tls.crt and tls.key.
  tlsSecret: ""
  clientCertificate: false

# TLS for clients. Set one of the two.
tls:
  # A Secret with tls.crt and tls.key. The benchmark also needs its ca.crt.
  secret: ""
  # Only behind a proxy that adds TLS.
  allowPlaintext: false

service:
  type: ClusterIP
  port: 31337
  annotations: {}

# For cloud workload identity.
serviceAccountName: ""

logLevel: info

scheduler:
  replicas: 2
  # What queries may hold. Keep the container's limit well above it.
  memoryLimit: 2GiB
  resources:
    requests: {cpu: "1", memory: 3Gi}
    limits: {memory: 3Gi}
  # Room for spill files.
  scratchSize: 10Gi
  # Further flags, such as --query-timeout=30m.
  args: []
  nodeSelector: {}
  tolerations: []

executor:
  replicas: 2
  cores: 4
  memoryLimit: 8GiB
  resources:
    requests: {cpu: "4", memory: 12Gi}
    limits: {memory: 12Gi}
  # Room for shuffle and spill files.
  scratchSize: 100Gi
  args: []
  nodeSelector: {}
  tolerations: []

# A Job that runs pacflight-bench as admin after each install or upgrade.
# It creates the TPC-H tables in the cluster's catalog.
benchmark:
  enabled: false
  # Where the TPC-H files go, such as s3://lake/tpch.
  location: ""
  args: []
  resources:
    requests: {cpu: "1", memory: 4Gi}
    limits: {memory: 4Gi}
