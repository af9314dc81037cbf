{{- define "pacflight.name" -}}
{{- $name := contains .Chart.Name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) -}}
{{- $name | trunc 45 | trimSuffix "-" -}}
{{- end }}

{{/* Takes the root and a component's name. */}}
{{- define "pacflight.labels" -}}
app.kubernetes.io/name: pacflight
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "pacflight.pod" -}}
# A service named pacflight would otherwise set PACFLIGHT_ variables.
enableServiceLinks: false
automountServiceAccountToken: false
# Draining takes up to 25 seconds.
terminationGracePeriodSeconds: 40
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
{{- with .Values.serviceAccountName }}
serviceAccountName: {{ quote . }}
{{- end }}
{{- with .Values.image.pullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- end }}

{{- define "pacflight.container" -}}
image: "{{ required "set image.repository" .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- with .Values.objectStore.secret }}
envFrom:
  - secretRef: {name: {{ quote . }}}
{{- end }}
{{- end }}

{{- define "pacflight.objectStoreEnv" -}}
{{- range $name, $value := .Values.objectStore.env }}
- {name: {{ quote $name }}, value: {{ quote $value }}}
{{- end }}
{{- end }}

{{/* The variables, mounts and volumes that schedulers and executors share. */}}
{{- define "pacflight.memberEnv" -}}
- name: PACFLIGHT_ADVERTISE
  valueFrom: {fieldRef: {fieldPath: status.podIP}}
- {name: PACFLIGHT_CLUSTER_KEY_FILE, value: /run/pacflight/secret/cluster-key}
- {name: PACFLIGHT_LOG_FORMAT, value: json}
- {name: PACFLIGHT_LOG_LEVEL, value: {{ quote .Values.logLevel }}}
- {name: PACFLIGHT_ETCD, value: {{ join "," .Values.etcd.endpoints | required "set etcd.endpoints" | quote }}}
- {name: PACFLIGHT_ETCD_PREFIX, value: {{ quote .Values.etcd.prefix }}}
{{- if .Values.etcd.user }}
- {name: PACFLIGHT_ETCD_USER, value: {{ quote .Values.etcd.user }}}
- name: PACFLIGHT_ETCD_PASSWORD
  valueFrom:
    secretKeyRef: {name: {{ required "set etcd.passwordSecret" .Values.etcd.passwordSecret | quote }}, key: password}
{{- end }}
{{- if .Values.etcd.tlsSecret }}
- {name: PACFLIGHT_ETCD_CA, value: /run/pacflight/etcd/ca.crt}
{{- if .Values.etcd.clientCertificate }}
- {name: PACFLIGHT_ETCD_CERT, value: /run/pacflight/etcd/tls.crt}
- {name: PACFLIGHT_ETCD_KEY, value: /run/pacflight/etcd/tls.key}
{{- end }}
{{- end }}
{{- include "pacflight.objectStoreEnv" . }}
{{- end }}

{{- define "pacflight.memberMounts" -}}
- {name: scratch, mountPath: /tmp}
- {name: secret, mountPath: /run/pacflight/secret, readOnly: true}
{{- if .Values.etcd.tlsSecret }}
- {name: etcd, mountPath: /run/pacflight/etcd, readOnly: true}
{{- end }}
{{- end }}

{{/* Takes the root and a component's values. */}}
{{- define "pacflight.memberVolumes" -}}
{{- $values := (first .).Values -}}
- name: scratch
  emptyDir: {sizeLimit: {{ (last .).scratchSize }}}
- name: secret
  secret:
    secretName: {{ required "set secret" $values.secret | quote }}
    defaultMode: 0440
    items: [{key: cluster-key, path: cluster-key}]
{{- with $values.etcd.tlsSecret }}
- name: etcd
  secret: {secretName: {{ quote . }}, defaultMode: 0440}
{{- end }}
{{- end }}
