#!/usr/bin/env bash
# The checks that are too slow for every commit. Run them before a release.
# Usage: deploy/check.sh [CHECK...]    (default: all)
#
#   check    what it does                                     needs
#   compose  validates the Compose file                       docker-compose
#   chart    lints the chart, and has an API server check it  helm kubectl kube-apiserver etcd
#   image    builds the image, and runs the demo in it        buildah mmdebstrap, as root
#   groups   groups by 5 million keys within 512 MiB          Linux
#   faults   causes 500 faults on a cluster                   pytest etcd, as root
#   fuzz     runs each of five fuzzers for ten minutes        pytest cargo
#   scale    times statements on a store ten times as large   python3
#   audit    bounds the epsilon of dp by 40,000 runs          cargo
#   archive  runs the demo from the release archive           cargo protoc python3
#   install  runs the demo after cargo install --git          cargo
#
# Those that run the binary use $PACFLIGHT_BIN, or else make a release build.
# faults and fuzz take $SEED. Python needs tests/python/requirements.txt.
# image uses the base image's files in the tar archive $BASE_TAR, or else makes one.
set -euo pipefail

repository=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
scratch=$(mktemp -d)
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$repository/target}
servers=()

stop_servers() {
    local pid
    for pid in "${servers[@]}"; do
        kill -KILL "$pid" 2>/dev/null || true
        wait "$pid" 2>/dev/null || true
    done
    servers=()
}
trap 'stop_servers; rm -rf "$scratch"' EXIT

fail() {
    echo "failed: $*" >&2
    exit 1
}

# Runs a command every second until it succeeds, for at most two minutes.
eventually() {
    for _ in {1..120}; do
        if "$@" >/dev/null 2>&1; then return; fi
        sleep 1
    done
    fail "$*"
}

free_port() {
    python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

need_binary() {
    if [[ -z ${PACFLIGHT_BIN:-} ]]; then
        (cd "$repository" && cargo build --locked --release --workspace --bins --features etcd)
        PACFLIGHT_BIN=$CARGO_TARGET_DIR/release/pacflight
    fi
}

check_compose() {
    PACFLIGHT_CLUSTER_KEY=key PACFLIGHT_ADMIN_PASSWORD=password S3_SECRET_KEY=secret \
        docker-compose -f "$repository/deploy/compose.yaml" config -q
}

check_chart() {
    local chart=$repository/deploy/helm/pacflight example=$repository/deploy/helm/example-values.yaml
    local etcd peer port token
    helm lint --strict "$chart" -f "$example"

    etcd=http://127.0.0.1:$(free_port) peer=http://127.0.0.1:$(free_port)
    port=$(free_port) token=$(openssl rand -hex 16)
    etcd --data-dir etcd --listen-client-urls "$etcd" --advertise-client-urls "$etcd" \
        --listen-peer-urls "$peer" --initial-advertise-peer-urls "$peer" \
        --initial-cluster "default=$peer" >etcd.log 2>&1 &
    servers+=($!)
    openssl genrsa -out accounts.key 2048 2>/dev/null
    echo "$token,admin,1,system:masters" >tokens.csv
    kube-apiserver --etcd-servers "$etcd" --cert-dir certificates --token-auth-file tokens.csv \
        --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --secure-port "$port" \
        --endpoint-reconciler-type none --service-cluster-ip-range 10.0.0.0/24 \
        --service-account-issuer check --service-account-key-file accounts.key \
        --service-account-signing-key-file accounts.key >apiserver.log 2>&1 &
    servers+=($!)

    local kubectl=(kubectl --kubeconfig /dev/null --cache-dir cache --token "$token"
        --server "https://127.0.0.1:$port" --certificate-authority certificates/apiserver.crt)
    eventually "${kubectl[@]}" get namespace default
    "${kubectl[@]}" label namespace default pod-security.kubernetes.io/warn=restricted
    local apply=("${kubectl[@]}" apply --dry-run=server --validate=strict --warnings-as-errors -f -)
    helm template full "$chart" -f "$example" | "${apply[@]}"
    helm template least "$chart" --set image.repository=pacflight,secret=pacflight \
        --set 'warehouse=s3://lake/warehouse,etcd.endpoints={http://etcd:2379}' \
        --set tls.allowPlaintext=true | "${apply[@]}"
    stop_servers
}

check_image() {
    need_binary
    local buildah=(buildah --root "$PWD/images" --runroot "$PWD/run" --storage-driver vfs)
    local base=${BASE_TAR:-$PWD/base.tar} container
    [[ -f $base ]] || mmdebstrap --quiet --variant=essential --include=ca-certificates,passwd bookworm "$base"
    container=$("${buildah[@]}" from scratch)
    "${buildah[@]}" add --quiet "$container" "$base" /
    "${buildah[@]}" config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    "${buildah[@]}" commit --quiet --rm "$container" base

    install -s -D "$PACFLIGHT_BIN" binaries/pacflight
    [[ ! -f $PACFLIGHT_BIN-bench ]] || install -s "$PACFLIGHT_BIN-bench" binaries/pacflight-bench
    "${buildah[@]}" build --pull-never --isolation chroot --tag pacflight \
        --build-arg BASE=localhost/base --build-arg BINARIES=given \
        --file "$repository/deploy/Containerfile" binaries

    container=$("${buildah[@]}" from --pull-never localhost/pacflight)
    local run=("${buildah[@]}" run --isolation chroot "$container" --)
    [[ $("${run[@]}" id -u) == 10001 ]] || fail "the image runs as another user than 10001"
    "${run[@]}" pacflight demo --scale 0.01
}

check_groups() {
    need_binary
    local peak rows started url
    export PACFLIGHT_ADMIN_PASSWORD PACFLIGHT_PASSWORD
    PACFLIGHT_ADMIN_PASSWORD=$(openssl rand -hex 16)
    PACFLIGHT_PASSWORD=$PACFLIGHT_ADMIN_PASSWORD
    # Each of 5 million groups has a person of its own, and ten of them have 1,000 more.
    "$PACFLIGHT_BIN" sql --data-dir data \
        -c 'CREATE PU TABLE people (id BIGINT, place BIGINT, pay BIGINT, PAC_KEY (id), PROTECTED (pay))' \
        -c 'INSERT INTO people
            SELECT value, CASE WHEN value < 5000000 THEN value ELSE value % 10 END, value % 100
            FROM range(5010000)'
    MIMALLOC_PURGE_DELAY=0 "$PACFLIGHT_BIN" scheduler --data-dir data --listen 127.0.0.1:0 --memory-limit 512MiB >scheduler.log 2>&1 &
    servers+=($!)
    eventually grep -q 'Flight SQL listens on' scheduler.log
    url=$(sed -n 's/^Flight SQL listens on //p' scheduler.log)

    started=$SECONDS
    rows=$("$PACFLIGHT_BIN" sql --url "$url" --format json -c "SET pac_level = 'paper'" \
        -c 'SELECT place, count(*), sum(pay) FROM people GROUP BY place HAVING count(*) > 500' | wc -l)
    peak=$(awk '/^VmHWM/ { print int($2 / 1024) }' "/proc/${servers[0]}/status")
    echo "$rows groups after $((SECONDS - started)) s, with a peak of $peak MiB resident"
    ((rows == 10)) || fail "10 groups should pass the filter"
    # The limit covers queries' state, not the whole process. This is the chart's allowance.
    ((peak <= 768)) || fail "the process should stay within 768 MiB"
    stop_servers
}

check_faults() {
    need_binary
    PACFLIGHT_BIN=$PACFLIGHT_BIN pytest -s "$repository/tests/python/test_chaos.py" --faults 500 --seed "${SEED:-1}"
}

check_fuzz() {
    need_binary
    PACFLIGHT_BIN=$PACFLIGHT_BIN pytest -s "$repository/tests/python/test_fuzz.py" --fuzz-seconds 600 --seed "${SEED:-1}"
    FUZZ_SECONDS=600 FUZZ_SEED=${SEED:-1} cargo test --locked --manifest-path "$repository/Cargo.toml" \
        -p pac-core --test core -- --nocapture fuzz
}

check_scale() {
    need_binary
    python3 "$repository/benchmarks/scale.py" --binary "$PACFLIGHT_BIN"
}

check_audit() {
    cargo test --locked --release --manifest-path "$repository/Cargo.toml" -p pac-core --test core \
        -- --ignored --nocapture the_full_audit
}

check_archive() {
    local archive
    archive=$("$repository/deploy/release.sh" dist)
    tar -xzf "$archive" --strip-components 1
    grep -q '^datafusion ' THIRD-PARTY-NOTICES.txt || fail "the archive should hold its dependencies' licences"
    ./pacflight demo --scale 0.01
}

check_install() {
    cargo install --locked --git "file://$repository" --root . pacflight
    bin/pacflight demo --scale 0.01
}

(($#)) || set -- compose chart image groups faults fuzz scale audit archive install
for check; do
    declare -F "check_$check" >/dev/null || fail "there is no check named $check"
done
CARGO_TARGET_DIR=$(realpath -m "$CARGO_TARGET_DIR")
[[ -z ${PACFLIGHT_BIN:-} ]] || PACFLIGHT_BIN=$(realpath "$PACFLIGHT_BIN")
[[ -z ${BASE_TAR:-} ]] || BASE_TAR=$(realpath -m "$BASE_TAR")
for check; do
    echo "== $check"
    mkdir -p "$scratch/$check"
    cd "$scratch/$check"
    "check_$check"
done
echo "passed: $*"
