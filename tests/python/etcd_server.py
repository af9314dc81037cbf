"""A real etcd on loopback, and certificates for it."""

from __future__ import annotations

import os
import shutil
import subprocess
from pathlib import Path
from typing import Self

from harness import free_port, need, wait_until


def issue_certificates(folder: Path) -> None:
    """Writes ca.crt, and server.crt and client.crt signed by it, each with its .key."""
    openssl = need(shutil.which("openssl"), "openssl")
    request = [openssl, "req", "-x509", "-nodes", "-days", "1", "-newkey", "ec"]
    request += ["-pkeyopt", "ec_paramgen_curve:P-256"]
    leaf = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    leaf += ["-addext", "subjectAltName=IP:127.0.0.1"]
    for name, flags in (("ca", []), ("server", leaf), ("client", leaf)):
        files = [
            "-subj",
            f"/CN={name}",
            "-keyout",
            f"{name}.key",
            "-out",
            f"{name}.crt",
        ]
        subprocess.run(
            [*request, *files, *flags], cwd=folder, check=True, capture_output=True
        )


class Etcd:
    """One member, ready once constructed. With `tls` it demands a client certificate."""

    def __init__(self, folder: Path, tls: bool = False) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{free_port()}"
        peer = f"http://127.0.0.1:{free_port()}"
        self._server = [
            need(shutil.which("etcd"), "etcd on PATH"),
            "--data-dir=data",
            f"--listen-client-urls={self.url}",
            f"--advertise-client-urls={self.url}",
            f"--listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer}",
            f"--initial-cluster=default={peer}",
        ]
        self._client = [
            need(shutil.which("etcdctl"), "etcdctl on PATH"),
            f"--endpoints={self.url}",
        ]
        if tls:
            issue_certificates(folder)
            self._server += ["--cert-file=server.crt", "--key-file=server.key"]
            self._server += ["--client-cert-auth", "--trusted-ca-file=ca.crt"]
            self._client += ["--cacert=ca.crt", "--cert=client.crt", "--key=client.key"]
        self._env = {
            name: value for name, value in os.environ.items() if name[:4] != "ETCD"
        }
        self.start()

    def start(self) -> None:
        with (self.folder / "etcd.log").open("a") as log:
            self.child = subprocess.Popen(
                self._server, cwd=self.folder, env=self._env, stdout=log, stderr=log
            )
        try:
            wait_until(
                lambda: self._ask("endpoint", "health").returncode == 0, "etcd to start"
            )
        except BaseException:
            self.kill()
            raise

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def _ask(self, *arguments: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            [*self._client, *arguments],
            cwd=self.folder,
            env=self._env,
            capture_output=True,
            text=True,
            check=False,
        )

    def control(self, *arguments: str) -> str:
        """Runs etcdctl, which must succeed."""
        result = self._ask(*arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
