#!/usr/bin/env bash
# Builds the release archive in FOLDER, and prints its path. Needs cargo and protoc.
# Usage: deploy/release.sh [FOLDER]    (default: dist)
set -euo pipefail

out=$(realpath -m "${1:-$(dirname "${BASH_SOURCE[0]}")/../dist}")
cd "$(dirname "${BASH_SOURCE[0]}")/.."

cargo build --locked --release --workspace --bins --features etcd
built=${CARGO_TARGET_DIR:-target}/release
version=$("$built/pacflight" --version | cut -d' ' -f2)
name=pacflight-$version-$(uname -m)-linux

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
install -s -D -t "$stage/$name" "$built/pacflight" "$built/pacflight-bench"
git ls-files -z LICENSE README.md docs deploy | xargs -0 cp --parents -t "$stage/$name"

mkdir -p "$out"
tar -C "$stage" --sort=name --owner=0 --group=0 --numeric-owner \
    --mtime="@$(git log -1 --format=%ct)" -czf "$out/$name.tar.gz" "$name"
(cd "$out" && sha256sum "$name.tar.gz" >"$name.tar.gz.sha256")
echo "$out/$name.tar.gz"
