# SPDX-License-Identifier: GPL-2.0
"""Locks that requests on different CPUs have in common.

With lockdep, the kernel has a tracepoint for every acquisition, which gives the lock's address.
A lock is shared if more than one CPU takes it. That is exact however slow the CPUs are, and
unlike contention it does not need them to run at the same time.
"""

import collections
import contextlib
import mmap
import multiprocessing
import os
import random
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

from peers import STORE, Blobstore, Linear, Peer
from rows import Bench, Figures, Measure
from system import BLOCK, MIB, Failure, direct, fill, ram_disk, run, write_at

CPUS = 8
REQUESTS = 128  # of each
PART = 4 * MIB  # that each works in
DISK = 256 * MIB
TRACING = Path("/sys/kernel/tracing")
# lockdep is also told of things that write nothing shared: the read sides of RCU, SRCU and
# sequence counts, per-CPU references, and its own annotations.
NO_LOCKS = ("rcu_*", "*srcu*", "*io_barrier*", "*seqcount*", "*.seq*", "*q_usage_counter*",
            "fs_reclaim", "mmu_notifier_*", "*wait_type*", "&maps->generation", "blob dispatch")
# Those of tracing and of the leak detector, and of updating a device node's time. The last is a
# completion on a task's stack, whose address a later task may get.
NOT_THE_DISKS = ("&pid_list->lock", "kmemleak_lock", "sb_writers", "mount_lock", "&x->wait")
ACQUIRED = re.compile(r" lock_acquire: (\w+) (?:try )?(?:read )?(.*)")


@dataclass(frozen=True)
class Load:
    writes: bool
    fresh: bool  # then each CPU has a volume of its own


READS, OVERWRITES, FIRST_WRITES = Load(False, False), Load(True, False), Load(True, True)


@contextlib.contextmanager
def tracing() -> Iterator[Path]:
    trace = TRACING / "instances" / STORE
    if not (TRACING / "events/lock/lock_acquire").exists():
        raise Failure("this kernel has no lockdep")
    trace.mkdir()
    try:
        (trace / "buffer_size_kb").write_text("4096")
        (trace / "options/hash-ptr").write_text("0")
        (trace / "events/lock/lock_acquire/filter").write_text(
            " && ".join(f'!(name ~ "{pattern}")' for pattern in NO_LOCKS + NOT_THE_DISKS))
        yield trace
    finally:
        trace.rmdir()


def work(cpu: int, device: str, start: int, writes: bool, trace: Path) -> None:
    os.sched_setaffinity(0, {cpu})
    first, *offsets = random.Random(cpu).sample(range(start, start + PART, BLOCK), 1 + REQUESTS)
    request = os.pwritev if writes else os.preadv
    with direct(device) as descriptor, mmap.mmap(-1, BLOCK) as buffer, \
            (trace / "trace_marker").open("wb", buffering=0) as marker:
        # The first request of all faults the buffer in, and gives a new volume its map.
        request(descriptor, [buffer], first)
        marker.write(b"begin")
        for offset in offsets:
            request(descriptor, [buffer], offset)
        marker.write(b"end")


def acquisitions(trace: Path, cpu: int, pid: int) -> Iterator[tuple[str, str]]:
    """By the worker between its marks, outside interrupts. A RAM disk's requests end in it."""
    text = (trace / f"per_cpu/cpu{cpu}/trace").read_text()
    begin, end = text.find("mark_write: begin"), text.find("mark_write: end")
    if not 0 <= begin < end:
        raise Failure(f"the trace of CPU {cpu} is not whole")
    in_task = re.compile(rf"-{pid} +\[\d+\] \S\S\.")
    for line in text[begin:end].splitlines():
        if (found := ACQUIRED.search(line)) and in_task.search(line):
            yield found[1], found[2]


def shared_locks(devices: list[str], load: Load) -> dict[str, float]:
    """Acquisitions for each request, by name."""
    takers = collections.defaultdict(list)
    with tracing() as trace:
        (trace / "set_event_pid").write_text(str(os.getpid()))
        (trace / "options/event-fork").write_text("1")
        workers = [multiprocessing.Process(target=work, args=(
            cpu, device, 0 if load.fresh else cpu * PART, load.writes, trace))
            for cpu, device in enumerate(devices)]
        (trace / "events/lock/lock_acquire/enable").write_text("1")
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
        (trace / "tracing_on").write_text("0")
        for cpu, worker in enumerate(workers):
            if worker.exitcode or not worker.pid:
                raise Failure(f"the requests of CPU {cpu} failed")
            for lock in acquisitions(trace, cpu, worker.pid):
                takers[lock].append(cpu)
    if not takers:
        raise Failure("the trace has no locks at all, so lockdep has turned itself off")
    rates: dict[str, float] = collections.defaultdict(float)
    for (_, name), cpus in takers.items():
        if len(set(cpus)) > 1:
            rates[name] += len(cpus) / CPUS / REQUESTS
    return rates


def volumes(peer: Peer, load: Load) -> list[str]:
    peer.create(CPUS * PART)
    if not load.fresh:
        fill(peer.device, CPUS * PART)
        return [peer.device] * CPUS
    if isinstance(peer, Blobstore):
        return [run("blobctl", "create", f"{STORE}/blob{cpu}", PART) for cpu in range(CPUS)]
    return [peer.mapped(f"part{cpu}", PART, f"linear {peer.backing} {cpu * PART // 512}").path
            for cpu in range(CPUS)]


def locks(load: Load) -> Measure:
    def measure(bench: Bench) -> Figures:
        figures = {}
        with ram_disk(DISK) as disk:
            # The RAM disk takes a lock of its own to gain a page.
            write_at(disk, range(0, DISK, MIB), MIB, zero=True)
            for kind in bench.chosen((Linear, Blobstore)):
                with kind(disk) as peer:
                    rates = shared_locks(volumes(peer, load), load)
                figures[kind.name] = sum(rates.values())
                bench.notes += [f"{kind.name} takes `{name}` {rate:.2f} times"
                                for name, rate in sorted(rates.items()) if rate >= 0.005]
        return figures
    return measure
