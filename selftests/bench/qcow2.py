# SPDX-License-Identifier: GPL-2.0
"""qcow2 with subclusters as a peer: files on ext4, which qemu-storage-daemon serves over NBD.

A snapshot is a new overlay, since an internal one would copy whole clusters.
"""

import contextlib
import json
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Iterator, Optional

from peers import Peer
from system import (BLOCK, SECTOR, Failure, make_ext4, mounted, run, size_of, sysfs, wait_for,
                    write_at)

OPTIONS = "extended_l2=on,cluster_size=128k"
DIRECT = {"cache": {"direct": True}, "aio": "native"}


class Daemon:
    """A qemu-storage-daemon of our own, with its monitor on a socket pair."""

    def __init__(self, undo: contextlib.ExitStack) -> None:
        self.address = Path(undo.enter_context(tempfile.TemporaryDirectory()), "nbd")
        ours, theirs = socket.socketpair()
        undo.enter_context(ours)
        with theirs:
            process = undo.enter_context(subprocess.Popen(
                ["qemu-storage-daemon", "--chardev", f"socket,id=qmp,fd={theirs.fileno()}",
                 "--monitor", "qmp", "--nbd-server", f"addr.type=unix,addr.path={self.address}"],
                pass_fds=[theirs.fileno()]))
        undo.callback(process.terminate)
        self.monitor = ours
        self.replies = undo.enter_context(ours.makefile())
        self.events: list[Any] = []
        self.ask("qmp_capabilities", {})

    def receive(self) -> Any:
        line = self.replies.readline()
        if not line:
            raise Failure("qemu-storage-daemon has ended")
        message = json.loads(line)
        if "error" in message:
            raise Failure(f"qemu-storage-daemon: {message['error']['desc']}")
        if "event" in message:
            self.events.append(message)
        return message

    def ask(self, command: str, arguments: dict[str, Any]) -> None:
        self.monitor.sendall(json.dumps({"execute": command, "arguments": arguments}).encode())
        while "return" not in self.receive():
            pass

    def run_job(self, command: str, arguments: dict[str, Any]) -> None:
        self.events.clear()
        self.ask(command, {"job-id": "job", **arguments})
        while not any(event["data"].get("status") == "null" for event in self.events):
            self.receive()
        for event in self.events:
            if "error" in event["data"]:
                raise Failure(f"qemu-storage-daemon: {command}: {event['data']['error']}")


class Qcow2(Peer):
    name = "qcow2"

    @classmethod
    def missing(cls) -> Optional[str]:
        absent = [name for name in ("qemu-storage-daemon", "qemu-img", "nbd-client")
                  if not shutil.which(name)]
        return f"{absent[0]} is not installed" if absent else None

    def create(self, size: int, external: Optional[str] = None) -> None:
        run("modprobe", "nbd")
        make_ext4(self.backing, "-N", "8192", "-J", "size=64")
        self.undo.callback(run, "wipefs", "--all", self.backing)
        self.folder = self.undo.enter_context(mounted(self.backing))
        self.daemon = Daemon(self.undo)
        self.size = size
        self.devices: list[str] = []
        if external:
            self.daemon.ask("blockdev-add", {"driver": "host_device", "node-name": "parent",
                                             "filename": external, "read-only": True, **DIRECT})
        self.add_image("layer0", ["-b", external, "-F", "raw"] if external else [],
                       "parent" if external else None)
        self.chain = ["layer0"]  # the snapshots from the oldest, and then the volume
        self.device = self.serve("layer0")

    def add_image(self, name: str, options: list[str], backing: Optional[str]) -> None:
        run("qemu-img", "create", "-u", "-f", "qcow2", "-o", OPTIONS, *options, self.folder / name,
            self.size)
        self.daemon.ask("blockdev-add", {
            "driver": "qcow2", "node-name": name, "backing": backing, "discard": "unmap",
            # Or else a commit would write out what the guest has discarded.
            "detect-zeroes": "unmap", "cache": {"direct": True},
            "file": {"driver": "file", "filename": str(self.folder / name), **DIRECT}})

    def serve(self, node: str) -> str:
        self.daemon.ask("block-export-add", {"type": "nbd", "id": f"export-{node}",
                                             "node-name": node, "writable": True})
        free = [disk.name for disk in Path("/sys/block").glob("nbd*")
                if not (disk / "pid").exists()]
        if not free:
            raise Failure("every NBD device is in use")
        device = f"/dev/{free[0]}"
        run("nbd-client", "-unix", self.daemon.address, device, "-name", node, "-block-size", BLOCK)
        self.undo.callback(run, "nbd-client", "-disconnect", device)
        wait_for(f"the size of {device}", lambda: size_of(device))
        # NBD stands in for a guest's virtio disk, and must not cut or reorder its requests.
        (sysfs(device) / "queue/max_sectors_kb").write_text("1280")
        (sysfs(device) / "queue/scheduler").write_text("none")
        self.devices.append(device)
        return device

    def snapshot(self) -> None:
        self.snapshots += 1
        old, new = self.chain[-1], f"layer{self.snapshots}"
        self.add_image(new, ["-b", old, "-F", "qcow2"], None)
        self.daemon.ask("blockdev-snapshot", {"node": old, "overlay": new})
        self.chain.append(new)

    def delete_oldest(self) -> None:
        """As libvirt does it: the next layer is committed into the oldest."""
        oldest, second = self.chain[:2]
        if second == self.chain[-1]:
            raise Failure("deleting the only snapshot of qcow2 is not measured")
        self.daemon.run_job("block-commit", {"device": self.chain[-1], "top-node": second,
                                             "base-node": oldest})
        self.daemon.ask("blockdev-del", {"node-name": second})
        (self.folder / second).unlink()
        self.chain.remove(second)

    def clone(self) -> str:
        self.clones += 1
        name, parent = f"clone{self.clones}", self.chain[-2]
        self.add_image(name, ["-b", parent, "-F", "qcow2"], parent)
        return self.serve(name)

    def taken(self) -> int:
        """The files are sparse, so a subcluster that was never written takes nothing."""
        self.flush()
        return sum(file.stat().st_blocks for file in self.folder.iterdir()
                   if file.is_file()) * SECTOR

    def flush(self) -> None:
        for device in self.devices:
            write_at(device, [])

    @contextlib.contextmanager
    def drained(self) -> Iterator[None]:
        self.flush()
        run("fsfreeze", "--freeze", self.folder)
        try:
            yield
        finally:
            run("fsfreeze", "--unfreeze", self.folder)
