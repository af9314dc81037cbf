"""A real etcd on loopback, and certificates for it."""

from __future__ import annotations

import os
import shutil
import subprocess
from contextlib import ExitStack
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
    """One member, ready once constructed. With `tls` it demands a client certificate.

    Later `flags` replace earlier ones. A member of a cluster is not ready by itself, and so is not `started`.
    """

    def __init__(
        self, folder: Path, *flags: str, tls: bool = False, started: bool = True
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.port = free_port()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        peer = f"http://127.0.0.1:{free_port()}"
        self._server = [
            need(shutil.which("etcd"), "etcd on PATH"),
            "--data-dir=data",
            f"--listen-client-urls={self.url}",
            f"--advertise-client-urls={self.url}",
            f"--listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer}",
            f"--initial-cluster=default={peer}",
            *flags,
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
        self.start() if started else self.launch()

    def launch(self, *flags: str) -> None:
        with (self.folder / "etcd.log").open("a") as log:
            self.child = subprocess.Popen(
                [*self._server, *flags],
                cwd=self.folder,
                env=self._env,
                stdout=log,
                stderr=log,
            )

    def is_healthy(self) -> bool:
        result = self.ask("get", "any")
        return result.returncode == 0 or "permission denied" in result.stderr

    def start(self, *flags: str) -> None:
        self.launch(*flags)
        try:
            wait_until(self.is_healthy, "etcd to start")
        except BaseException:
            self.kill()
            raise

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def ask(self, *arguments: str) -> subprocess.CompletedProcess[str]:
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
        result = self.ask(*arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


def three_members(
    stack: ExitStack, folders: list[Path], listening: list[int], reached_at: list[int]
) -> list[Etcd]:
    """A ready cluster. Each member listens for its peers on one port, and is reached at another."""
    peers = [
        f"m{index}=http://127.0.0.1:{port}" for index, port in enumerate(reached_at)
    ]
    members = []
    for folder, port, peer in zip(folders, listening, peers, strict=True):
        name, url = peer.split("=")
        flags = [
            f"--name={name}",
            f"--listen-peer-urls=http://127.0.0.1:{port}",
            f"--initial-advertise-peer-urls={url}",
            f"--initial-cluster={','.join(peers)}",
        ]
        members.append(stack.enter_context(Etcd(folder, *flags, started=False)))
    for member in members:
        wait_until(member.is_healthy, "etcd to start")
    return members
