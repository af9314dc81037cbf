{{- if .Values.benchmark.enabled }}
{{- $labels := include "pacflight.labels" (list . "benchmark") }}
{{- $url := printf "%s://%s:%v" (empty .Values.tls.secret | ternary "grpc" "grpc+tls") (include "pacflight.name" .) .Values.service.port }}
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so each revision has its own.
  name: {{ include "pacflight.name" . }}-benchmark-{{ .Release.Revision }}
  labels: {{- $labels | nindent 4 }}
spec:
  backoffLimit: 0
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
    spec:
      {{- include "pacflight.pod" . | nindent 6 }}
      restartPolicy: Never
      initContainers:
        # The service takes connections once a scheduler has an executor.
        - name: wait
          {{- include "pacflight.container" . | nindent 10 }}
          command:
            - timeout
            - "900"
            - bash
            - -c
            - 'until (true <>"/dev/tcp/$0/$1") 2>/dev/null; do sleep 2; done'
            - {{ include "pacflight.name" . }}
            - {{ quote .Values.service.port }}
          resources: {{ toJson .Values.benchmark.resources }}
      containers:
        - name: benchmark
          {{- include "pacflight.container" . | nindent 10 }}
          command: [pacflight-bench]
          args:
            - tpch
            - --url={{ $url }}
            - {{ required "set benchmark.location" .Values.benchmark.location | printf "--location=%s" | quote }}
            {{- range .Values.benchmark.args }}
            - {{ quote . }}
            {{- end }}
          workingDir: /tmp
          env:
            - name: PACFLIGHT_PASSWORD
              valueFrom:
                secretKeyRef: {name: {{ quote .Values.secret }}, key: admin-password}
            {{- if .Values.tls.secret }}
            - {name: PACFLIGHT_CA, value: /run/pacflight/tls/ca.crt}
            {{- end }}
            {{- include "pacflight.objectStoreEnv" . | nindent 12 }}
          resources: {{ toJson .Values.benchmark.resources }}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            {{- if .Values.tls.secret }}
            - {name: tls, mountPath: /run/pacflight/tls, readOnly: true}
            {{- end }}
      volumes:
        - {name: scratch, emptyDir: {}}
        {{- with .Values.tls.secret }}
        - name: tls
          secret:
            secretName: {{ quote . }}
            items: [{key: ca.crt, path: ca.crt}]
        {{- end }}
{{- end }}
