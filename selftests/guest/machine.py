# SPDX-License-Identifier: GPL-2.0
"""One QEMU process, and the requests that its guest may make of it.

Every channel is a socket pair that QEMU inherits, so guests share nothing.
"""

import ctypes
import json
import select
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, BinaryIO, Optional

from disks import Disk, parse_size

POWER_CUT = 137
PR_SET_PDEATHSIG = 1
PORTS = ("stdout", "stderr", "control")


def die_with_parent() -> None:
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


class Machine:
    def __init__(self, scratch: Path, log: BinaryIO) -> None:
        self.scratch = scratch
        self.sinks = {"console": log, "stdout": sys.stdout.buffer, "stderr": sys.stderr.buffer}
        self.channels: dict[str, socket.socket] = {}
        self.disks: list[Disk] = []
        self.request = b""
        self.status: Optional[int] = None
        self.shutting_down = False
        self.monitor: Optional[BinaryIO] = None

    def new_disk(self, spec: str) -> Disk:
        self.disks.append(Disk.create(spec, f"disk{len(self.disks)}", self.scratch))
        return self.disks[-1]

    def start(self, command: list[str], interactive: bool) -> None:
        theirs = []
        for name in ("console", "qmp", *PORTS):
            self.channels[name], other = socket.socketpair()
            theirs.append(other)
            command += ["-chardev", f"socket,id={name},fd={other.fileno()}"]
        command += ["-serial", "chardev:console", "-mon", "qmp,mode=control",
                    "-device", "virtio-serial-pci,max_ports=5"]
        for name in PORTS:
            command += ["-device", f"virtserialport,chardev={name},name={name}"]
        if interactive:
            command += ["-chardev", "stdio,id=shell,signal=off",
                        "-device", "virtconsole,chardev=shell"]
        for disk in self.disks:
            command += ["-blockdev", json.dumps(disk.blockdev()),
                        "-device", json.dumps(disk.device())]
        self.process = subprocess.Popen(
            command, stdin=None if interactive else subprocess.DEVNULL,
            pass_fds=[other.fileno() for other in theirs], preexec_fn=die_with_parent)
        for other in theirs:
            other.close()
        self.open = {self.channels[name]: name for name in ("console", *PORTS)}

    def qmp(self, command: str, arguments: Optional[dict[str, Any]] = None) -> Any:
        if self.monitor is None:
            self.channels["qmp"].settimeout(60)
            self.monitor = self.channels["qmp"].makefile("rb")
            self.qmp("qmp_capabilities")
        message = {"execute": command, "arguments": arguments or {}}
        self.channels["qmp"].sendall(json.dumps(message).encode())
        for line in self.monitor:
            reply = json.loads(line)
            if "error" in reply:
                raise ValueError(reply["error"]["desc"])
            if "return" in reply:
                return reply["return"]
        raise OSError("QEMU closed its monitor")

    def serve(self, verb: str, rest: str) -> str:
        """Carry out one request of bin/guestctl."""
        if verb == "exit":
            self.status = int(rest)
            self.qmp("quit")
        elif verb == "shutdown":
            self.shutting_down = True
        elif verb == "power-cut":
            self.status = POWER_CUT
            self.process.kill()
        elif verb == "plug":
            disk = self.new_disk(rest)
            self.qmp("blockdev-add", disk.blockdev())
            self.qmp("device_add", disk.device())
            return disk.name
        elif verb == "unplug":
            self.qmp("device_del", {"id": rest})
        elif verb == "resize":
            name, size = rest.split()
            self.qmp("block_resize", {"node-name": name, "size": parse_size(size)})
            return str(parse_size(size))
        elif verb == "qmp":
            message = json.loads(rest)
            return json.dumps(self.qmp(message["execute"], message.get("arguments")))
        else:
            raise ValueError("no such request")
        return ""

    def on_control(self, data: bytes) -> None:
        *lines, self.request = (self.request + data).split(b"\n")
        for line in lines:
            verb, _, rest = line.decode().partition(" ")
            try:
                reply = f"ok {self.serve(verb, rest)}\n"
            except (ValueError, KeyError, OSError) as error:
                reply = f"error {error}\n"
            if self.status is None:
                self.channels["control"].sendall(reply.encode())

    def relay(self, seconds: Optional[float]) -> bool:
        """Pass output on until QEMU has gone (True) or the time is up (False)."""
        deadline = time.monotonic() + (seconds or 0)
        while self.open:
            left = deadline - time.monotonic() if seconds else None
            if left is not None and left <= 0:
                return False
            for channel in select.select(list(self.open), [], [], left)[0]:
                name = self.open[channel]
                try:
                    data = channel.recv(1 << 16)
                except ConnectionResetError:
                    data = b""
                if not data:
                    del self.open[channel]
                elif name == "control":
                    self.on_control(data)
                else:
                    self.sinks[name].write(data.replace(b"\r", b"") if name == "console" else data)
                    self.sinks[name].flush()
        return True

    def dump_tasks(self) -> None:
        """SysRq over the serial line: blocked tasks, then what each CPU is running."""
        for key in (b"w", b"l"):
            try:
                self.qmp("chardev-send-break", {"id": "console"})
                self.relay(0.5)
                self.channels["console"].sendall(key)
            except OSError:
                return
            self.relay(3)

    def stop(self) -> None:
        # SIGTERM first, so that QEMU gives a terminal its settings back.
        if self.open:
            self.process.terminate()
        try:
            self.process.wait(5)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
