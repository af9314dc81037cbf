{{- $labels := include "pacflight.labels" (list . "scheduler") }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "pacflight.name" . }}-scheduler
  labels: {{- $labels | nindent 4 }}
spec:
  replicas: {{ .Values.scheduler.replicas }}
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
    spec:
      {{- include "pacflight.pod" . | nindent 6 }}
      nodeSelector: {{ toJson .Values.scheduler.nodeSelector }}
      tolerations: {{ toJson .Values.scheduler.tolerations }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- $labels | nindent 14 }}
      containers:
        - name: scheduler
          {{- include "pacflight.container" . | nindent 10 }}
          args:
            - scheduler
            - --data-dir=/tmp/data
            - --listen=0.0.0.0:31337
            - --cluster-listen=0.0.0.0:31338
            - --http-listen=0.0.0.0:9090
            - --memory-limit={{ .Values.scheduler.memoryLimit }}
            - {{ required "set warehouse" .Values.warehouse | printf "--warehouse=%s" | quote }}
            {{- if .Values.tls.secret }}
            - --tls-cert=/run/pacflight/tls/tls.crt
            - --tls-key=/run/pacflight/tls/tls.key
            {{- else if .Values.tls.allowPlaintext }}
            - --allow-plaintext
            {{- else }}
            {{- fail "set tls.secret, or tls.allowPlaintext if a proxy adds TLS" }}
            {{- end }}
            {{- range .Values.scheduler.args }}
            - {{ quote . }}
            {{- end }}
          env:
            {{- include "pacflight.memberEnv" . | nindent 12 }}
            - name: PACFLIGHT_ADMIN_PASSWORD
              valueFrom:
                secretKeyRef: {name: {{ quote .Values.secret }}, key: admin-password}
          ports:
            - {name: flight-sql, containerPort: 31337}
            - {name: cluster, containerPort: 31338}
            - {name: http, containerPort: 9090}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{ toJson .Values.scheduler.resources }}
          volumeMounts:
            {{- include "pacflight.memberMounts" . | nindent 12 }}
            {{- if .Values.tls.secret }}
            - {name: tls, mountPath: /run/pacflight/tls, readOnly: true}
            {{- end }}
      volumes:
        {{- include "pacflight.memberVolumes" (list . .Values.scheduler) | nindent 8 }}
        {{- with .Values.tls.secret }}
        - name: tls
          secret: {secretName: {{ quote . }}, defaultMode: 0440}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "pacflight.name" . }}
  labels: {{- $labels | nindent 4 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- $labels | nindent 4 }}
  ports:
    - {name: flight-sql, port: {{ .Values.service.port }}, targetPort: flight-sql}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "pacflight.name" . }}-scheduler
  labels: {{- $labels | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- $labels | nindent 6 }}
