"""What tests break things with: a link that can be cut, a disk that can fill, a cap on memory."""

from __future__ import annotations

import os
import select
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from harness import Process

MIB = 1 << 20


class Link:
    """Forwards a loopback port to another. `filter` may change each reply, or end it with None."""

    def __init__(self, target: int) -> None:
        self.target = target
        self.filter: Callable[[bytes, bytes], bytes | None] = lambda request, reply: (
            reply
        )
        self.state = "open"
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client = self.listener.accept()[0]
                threading.Thread(
                    target=self._forward, args=[client], daemon=True
                ).start()

    def _forward(self, client: socket.socket) -> None:
        with (
            suppress(OSError),
            client,
            socket.create_connection(("127.0.0.1", self.target)) as server,
        ):
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            request = b""
            while self.state != "reset":
                for source in select.select([client, server], [], [], 0.2)[0]:
                    while self.state == "silent":
                        time.sleep(0.02)
                    data = source.recv(1 << 16)
                    if not data or self.state == "reset":
                        return
                    if source is client:
                        request = request[-4096:] + data
                        server.sendall(data)
                    elif (reply := self.filter(request, data)) is None:
                        return
                    else:
                        client.sendall(reply)

    def __enter__(self):
        return self

    def __exit__(self, *_: object) -> None:
        self.state = "reset"
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()


class Disk:
    """A small file system of its own."""

    def __init__(self, path: Path, mebibytes: int) -> None:
        self.path = path
        path.mkdir(parents=True)
        mount = ["mount", "-t", "tmpfs", "-o", f"size={mebibytes}m", "tmpfs", path]
        if subprocess.run(mount, capture_output=True, check=False).returncode:
            pytest.skip("needs the right to mount a tmpfs")

    def fill(self) -> None:
        with suppress(OSError), (self.path / "ballast").open("ab", buffering=0) as file:
            while True:
                file.write(bytes(MIB))

    def free(self) -> None:
        (self.path / "ballast").unlink(missing_ok=True)

    def __enter__(self):
        return self

    def __exit__(self, *_: object) -> None:
        subprocess.run(["umount", "--lazy", self.path], check=True)


def memory(process: Process, kind: str = "VmRSS") -> int:
    """In bytes; 0 once it has ended."""
    with suppress(OSError):
        for line in Path(f"/proc/{process.child.pid}/status").read_text().splitlines():
            if line.startswith(kind):
                return int(line.split()[1]) << 10
    return 0


def processor_seconds(process: Process) -> float:
    fields = Path(f"/proc/{process.child.pid}/stat").read_text().split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


@contextmanager
def watched(
    processes: Collection[Process], mebibytes: int, seconds: float
) -> Iterator[None]:
    """Kills them once one takes more memory, or the block more time. More may join meanwhile."""
    done, broken = threading.Event(), []
    deadline = time.monotonic() + seconds

    def watch() -> None:
        while not done.wait(0.02) and not broken:
            if time.monotonic() > deadline:
                broken.append(f"{seconds} s")
            if max(map(memory, list(processes)), default=0) > mebibytes * MIB:
                broken.append(f"{mebibytes} MiB")
        for process in list(processes) if broken else ():
            process.child.kill()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        assert not broken, f"it took more than {broken[0]}"


@contextmanager
def capped(
    *processes: Process, mebibytes: int = 1024, seconds: float = 120
) -> Iterator[None]:
    """As `watched`, and all must be alive after the block."""
    with watched(processes, mebibytes, seconds):
        yield
    assert all(process.child.poll() is None for process in processes)
