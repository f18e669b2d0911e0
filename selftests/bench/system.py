# SPDX-License-Identifier: GPL-2.0
"""What the benchmarks need of the machine: commands, disks, counters and fio."""

import contextlib
import fcntl
import json
import mmap
import os
import re
import shutil
import struct
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Callable, Iterable, Iterator, Optional, TypeVar, Union

KIB, MIB, GIB, TIB = (1 << 10 * power for power in (1, 2, 3, 4))
BLOCK = 4 * KIB
SECTOR = 512
BATCH = 16
BLKDISCARD = 0x1277
TOP = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "blobstore"
Found = TypeVar("Found")


class Failure(Exception):
    """A row could not be measured."""


def run(*words: Union[str, int, Path], stdin: str = "") -> str:
    command = [str(word) for word in words]
    done = subprocess.run(command, input=stdin, text=True, capture_output=True)
    if done.returncode:
        raise Failure(f"{' '.join(command)}: {(done.stderr or done.stdout).strip()}")
    return done.stdout.strip()


def timed(action: Callable[[], object]) -> float:
    """Milliseconds."""
    start = time.monotonic_ns()
    action()
    return (time.monotonic_ns() - start) / 1e6


def busy_seconds() -> float:
    """Under icount the clock jumps ahead while the guest is idle, so that is left out."""
    idle, iowait = map(int, Path("/proc/stat").read_text().split()[4:6])
    return time.monotonic() - (idle + iowait) / os.sysconf("SC_CLK_TCK")


def wait_for(what: str, found: Callable[[], Optional[Found]]) -> Found:
    for _ in range(6000):
        if result := found():
            return result
        time.sleep(0.02)
    raise Failure(f"gave up waiting for {what}")


@contextlib.contextmanager
def parameter(module: str, name: str, value: int) -> Iterator[None]:
    path = Path("/sys/module", module, "parameters", name)
    old = path.read_text()
    path.write_text(str(value))
    try:
        yield
    finally:
        path.write_text(old)


def make_ext4(device: str, *options: str) -> None:
    """With nothing left for the kernel to initialize while a row is being measured."""
    run("mkfs.ext4", "-qF", "-b", BLOCK, "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0",
        *options, device)


@contextlib.contextmanager
def mounted(device: str) -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp())
    try:
        run("mount", "-t", "ext4", device, folder)
        try:
            yield folder
        finally:
            run("umount", folder)
    finally:
        folder.rmdir()


def touch_with_links(path: Path) -> None:
    """A symbolic link on the way would be read from the host each time."""
    for part in path, *path.parents:
        if part.is_symlink():
            os.utime(part, follow_symlinks=False)
            touch_with_links(part.parent / part.readlink())
    os.utime(path)


def keep_in_memory(program: str) -> None:
    """While a guest waits for a file of the host, icount's clock jumps ahead.

    Touching a file copies it into the overlay, which is in the guest's memory.
    """
    path = shutil.which(program) or program
    for file in path, "/etc/ld.so.cache", *re.findall(r"(/\S+) \(0x", run("ldd", path)):
        touch_with_links(Path(file))
    os.environ["LC_ALL"] = "C"


def sysfs(device: str) -> Path:
    number = os.stat(device).st_rdev
    return Path(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}")


def size_of(device: str) -> int:
    return int((sysfs(device) / "size").read_text()) * SECTOR


@dataclass
class Counters:
    reads: int
    bytes_read: int
    bytes_written: int
    flushes: int

    @classmethod
    def of(cls, device: str) -> "Counters":
        field = [int(word) for word in (sysfs(device) / "stat").read_text().split()]
        return cls(field[0], field[2] * SECTOR, field[6] * SECTOR, field[15])

    def __sub__(self, old: "Counters") -> "Counters":
        return Counters(*(a - b for a, b in zip(vars(self).values(), vars(old).values())))


@contextlib.contextmanager
def ram_disk(size: int) -> Iterator[str]:
    """A sparse RAM disk with discard off. Its memory is returned afterwards."""
    if Path("/sys/module/brd").exists():
        raise Failure("the brd module is loaded already, and its disks may hold data")
    run("modprobe", "brd", "rd_nr=1", f"rd_size={size // KIB}")
    try:
        # A kernel whose brd cannot discard may refuse the write.
        with contextlib.suppress(OSError):
            (sysfs("/dev/ram0") / "queue/discard_max_bytes").write_text("0")
        yield "/dev/ram0"
    finally:
        run("rmmod", "brd")


@contextlib.contextmanager
def direct(device: str, mode: int = os.O_RDWR) -> Iterator[int]:
    descriptor = os.open(device, mode | os.O_DIRECT)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def write_at(device: str, offsets: Iterable[int], length: int = BLOCK, zero: bool = False) -> None:
    """Unmeasured writes, then a flush. It saves starting fio."""
    with direct(device) as descriptor, mmap.mmap(-1, length) as buffer:
        if not zero:
            buffer.write(os.urandom(BLOCK) * (length // BLOCK))
        for offset in offsets:
            os.pwrite(descriptor, buffer, offset)
        os.fsync(descriptor)


def discard(descriptor: int, offset: int, length: int) -> None:
    fcntl.ioctl(descriptor, BLKDISCARD, struct.pack("=2Q", offset, length))


def fill(device: str, size: int) -> None:
    write_at(device, range(0, size, MIB), MIB)


def fio_command(device: str, **options: Union[str, int]) -> list[str]:
    settings = {"ioengine": "libaio", "direct": 1, "bs": BLOCK, "iodepth": 32, "invalidate": 0,
                "group_reporting": 1, "disk_util": 0, **options}
    # A RAM disk completes a request as it is submitted, so only a batch makes a queue.
    for option in "submit", "complete_min", "complete_max":
        settings[f"iodepth_batch_{option}"] = min(BATCH, int(str(settings["iodepth"])))
    return ["fio", "--name=bench", f"--filename={device}", "--output-format=json", "--thread",
            *(f"--{key}={value}" for key, value in settings.items())]


def fio(device: str, **options: Union[str, int]) -> dict[str, Any]:
    """The statistics of the one direction that the job moves data in."""
    job = json.loads(run(*fio_command(device, **options)))["jobs"][0]
    result: dict[str, Any] = job["write" if job["write"]["total_ios"] else "read"]
    return result


def memory_in_use() -> int:
    """All that is not free once caches are dropped; pages on per-CPU lists are free."""
    for _ in range(2):
        time.sleep(1)  # for frees that wait on RCU
        Path("/proc/sys/vm/drop_caches").write_text("3")
    Path("/proc/sys/vm/stat_refresh").write_text("1")
    zones = Path("/proc/zoneinfo").read_text()

    def pages(label: str) -> int:
        return sum(map(int, re.findall(rf"{label}\s+(\d+)", zones)))

    spare = sum(map(pages, ("pages free", "count:", "nr_zone_inactive_file", "nr_zone_active_file",
                            "nr_zone_inactive_anon", "nr_zone_active_anon")))
    return (pages("managed") - spare) * mmap.PAGESIZE
