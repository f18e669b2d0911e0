# SPDX-License-Identifier: GPL-2.0
"""Wall-clock figures on two CPUs. They depend on what else the machine is doing."""

import contextlib
import json
import mmap
import os
import statistics
import subprocess
import threading
import time
from typing import Any, Iterator

from cost import WORKING_SET, filled
from peers import STORE, VOLUME, Blobstore, Peer, Probe
from rows import Bench, Figures
from system import BLOCK, GIB, Counters, Failure, direct, fill, fio, fio_command, run

SECONDS = 2
REPEATS = 3


def load(peer: Peer, pattern: str, jobs: int = 1) -> dict[str, Any]:
    return fio(peer.device, size=WORKING_SET, rw=pattern, numjobs=jobs, norandommap=1,
               time_based=1, runtime=SECONDS, ramp_time="500ms", lat_percentiles=1)


def iops(pattern: str) -> Probe:
    def probe(peer: Peer) -> float:
        filled(peer, WORKING_SET)
        return statistics.median(float(load(peer, pattern)["iops"]) for _ in range(REPEATS))
    return probe


def p99(pattern: str) -> Probe:
    """Microseconds."""
    def probe(peer: Peer) -> float:
        filled(peer, WORKING_SET)
        return statistics.median(float(load(peer, pattern)["lat_ns"]["percentile"]["99.000000"])
                                 for _ in range(REPEATS)) / 1000
    return probe


def scaling(peer: Peer) -> float:
    filled(peer, WORKING_SET)
    return statistics.median(float(load(peer, "randread", 2)["iops"])
                             / float(load(peer, "randread")["iops"])
                             for _ in range(2 * REPEATS + 1))


def read_rate(device: str) -> float:
    before, start = Counters.of(device), time.monotonic()
    time.sleep(SECONDS)
    return (Counters.of(device) - before).reads / (time.monotonic() - start)


@contextlib.contextmanager
def being_read(device: str) -> Iterator[None]:
    command = fio_command(device, size=WORKING_SET, rw="randread", time_based=1, runtime=600)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as reader:
        try:
            while not read_rate(device):
                if reader.poll() is not None:
                    raise Failure("fio ended early")
            yield
        finally:
            reader.terminate()


def beside_job(bench: Bench) -> Figures:
    """The share of its IOPS that a reader keeps while another blob is flattened."""
    shares = []
    with bench.peer(Blobstore) as peer:
        filled(peer, GIB)
        peer.snapshot()
        run("blobctl", "clone", f"{STORE}/snapshot1", "copy")
        fill(peer.device, WORKING_SET)
        with being_read(peer.device):
            for _ in range(REPEATS):
                alone = read_rate(peer.device)
                run("blobctl", "flatten", f"{STORE}/copy", "--background")
                shares.append(read_rate(peer.device) / alone)
                jobs = json.loads(run("blobctl", "jobs", STORE, "--json"))
                running = [job for job in jobs if job["state"] == "running"]
                if not running:
                    raise Failure(f"the job ended before {VOLUME} had been measured")
                run("blobctl", "cancel", running[0]["job"])
                run("blobctl", "wait", STORE)
    return {peer.name: statistics.median(shares)}


def snapshot_pause(peer: Peer) -> float:
    """Milliseconds: the slowest read during a snapshot; the median of 15 snapshots."""
    slowest, done = [0.0], threading.Event()

    def reader() -> None:
        with direct(peer.device) as descriptor, mmap.mmap(-1, BLOCK) as buffer:
            while not done.is_set():
                start = time.monotonic()
                os.preadv(descriptor, [buffer], 0)
                slowest[-1] = max(slowest[-1], time.monotonic() - start)

    filled(peer, WORKING_SET)
    peer.snapshot()
    thread = threading.Thread(target=reader)
    thread.start()
    try:
        for _ in range(15):
            slowest.append(0)
            peer.snapshot()
            time.sleep(0.02)
    finally:
        done.set()
        thread.join()
    return statistics.median(slowest[1:]) * 1000
