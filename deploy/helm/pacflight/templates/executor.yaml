{{- $labels := include "pacflight.labels" (list . "executor") }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "pacflight.name" . }}-executor
  labels: {{- $labels | nindent 4 }}
spec:
  replicas: {{ .Values.executor.replicas }}
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
    spec:
      {{- include "pacflight.pod" . | nindent 6 }}
      nodeSelector: {{ toJson .Values.executor.nodeSelector }}
      tolerations: {{ toJson .Values.executor.tolerations }}
      containers:
        - name: executor
          {{- include "pacflight.container" . | nindent 10 }}
          args:
            - executor
            - --listen=0.0.0.0:31339
            - --work-dir=/tmp/work
            - --cores={{ .Values.executor.cores }}
            - --memory-limit={{ .Values.executor.memoryLimit }}
            {{- range .Values.executor.args }}
            - {{ quote . }}
            {{- end }}
          env: {{- include "pacflight.memberEnv" . | nindent 12 }}
          ports:
            - {name: shuffle, containerPort: 31339}
          # An executor has no HTTP port.
          readinessProbe:
            tcpSocket: {port: shuffle}
          livenessProbe:
            tcpSocket: {port: shuffle}
            failureThreshold: 6
          resources: {{ toJson .Values.executor.resources }}
          volumeMounts: {{- include "pacflight.memberMounts" . | nindent 12 }}
      volumes: {{- include "pacflight.memberVolumes" (list . .Values.executor) | nindent 8 }}
