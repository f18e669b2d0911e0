# SPDX-License-Identifier: GPL-2.0
"""Time and memory as things grow. These always use a sparse RAM disk."""

import contextlib
from typing import Callable, Iterator

from peers import STORE, VOLUME, Blobstore
from rows import OURS, Bench, Figures, Measure
from system import GIB, KIB, MIB, TIB, Counters, memory_in_use, ram_disk, run, timed, write_at


@contextlib.contextmanager
def store(size: int, *options: str) -> Iterator[Blobstore]:
    with ram_disk(size) as disk, Blobstore(disk) as peer:
        peer.format(*options)
        peer.attach()
        yield peer


def tenfold(probe: Callable[[int], float], large: int) -> Measure:
    def measure(_: Bench) -> Figures:
        probe(large // 10)  # What only a first run pays would flatter the ratio.
        return {"small": probe(large // 10), "large": probe(large)}
    return measure


def batch(lines: Iterator[str]) -> None:
    run("blobctl", "batch", "-", stdin="\n".join(lines) + "\n")


def create_blobs(first: int, end: int) -> None:
    batch(f"create {STORE}/blob{number} 1G" for number in range(first, end))


def format_and_attach(gibibytes: int) -> float:
    with ram_disk(gibibytes * GIB) as disk, Blobstore(disk) as peer:
        return timed(peer.format) + timed(peer.attach)


def snapshot(gibibytes: int) -> float:
    """Of a thick blob, all of whose clusters change owner."""
    with store(2 * TIB) as peer:
        peer.device = run("blobctl", "create", VOLUME, gibibytes * GIB, "--thick")
        peer.quickly(f"wait {STORE}")
        return timed(peer.snapshot)


def creation(_: Bench) -> Figures:
    """Milliseconds a blob, over the hundred that end with the 100th and the 10,000th."""
    with store(TIB):
        small = timed(lambda: create_blobs(0, 100))
        create_blobs(100, 9900)
        return {"small": small / 100, "large": timed(lambda: create_blobs(9900, 10000)) / 100}


def detach_many(blobs: int) -> float:
    with store(TIB) as peer:
        create_blobs(0, blobs)
        return timed(peer.detach)


def attach_many(blobs: int) -> float:
    with store(TIB) as peer:
        create_blobs(0, blobs)
        peer.detach()
        return timed(peer.attach)


def list_many(blobs: int) -> float:
    """Volumes of one blob and nine snapshots."""
    with store(TIB):
        create_blobs(0, blobs // 10)
        batch(f"snapshot {STORE}/blob{number} blob{number}-{day}"
              for day in range(9) for number in range(blobs // 10))
        return timed(lambda: run("blobctl", "list", STORE, "--json"))


def dry_run(gibibytes: int) -> float:
    """Five of eight snapshots, between which blocks all over the volume were written."""
    with store(TIB) as peer:
        peer.device = run("blobctl", "create", VOLUME, gibibytes * GIB)
        for day in range(8):
            write_at(peer.device, range(day % 2 * MIB, gibibytes * GIB, 128 * MIB))
            peer.snapshot()
        peer.quickly(f"wait {STORE}")
        victims = [f"{STORE}/snapshot{number}" for number in range(3, 8)]
        return timed(lambda: run("blobctl", "delete", "--dry-run", *victims))


def attach_reads(_: Bench) -> Figures:
    """KiB read. The crash is the device turning into one that fails every request."""
    with ram_disk(TIB) as disk, Blobstore(disk) as peer:
        switch = peer.mapped("switch", TIB, f"linear {disk} 0")
        peer.backing = switch.path

        def reads() -> float:
            before = Counters.of(switch.path)
            peer.attach()
            return (Counters.of(switch.path) - before).bytes_read / KIB

        peer.create(256 * GIB)
        write_at(peer.device, range(0, 256 * GIB, 32 * MIB))
        switch.retarget("error")
        peer.detach_failed()
        switch.retarget(f"linear {disk} 0")
        crashed = reads()
        peer.detach()
        return {"small": reads(), "large": crashed}


def footprint(peer: Blobstore) -> int:
    """What detaching gives back. The RAM disk's own pages stay, and so cancel out."""
    peer.detach()
    peer.attach()
    attached = memory_in_use()
    peer.detach()
    return attached - memory_in_use()


def growth(size: int, populate: Callable[[], object]) -> int:
    with store(size) as peer:
        empty = footprint(peer)
        peer.attach()
        populate()
        return footprint(peer) - empty


def memory_full(_: Bench) -> Figures:
    used = growth(5 * TIB, lambda: run("blobctl", "create", VOLUME, 4 * TIB, "--thick"))
    return {OURS: used / 4 / MIB}


def memory_partial(_: Bench) -> Figures:
    size = TIB // 8
    used = growth(TIB, lambda: write_at(run("blobctl", "create", VOLUME, size),
                                        range(0, size, MIB)))
    return {OURS: used * 8 / MIB}


def memory_empty(_: Bench) -> Figures:
    with store(16 * TIB) as peer:
        run("blobctl", "create", VOLUME, 64 * TIB)
        return {OURS: footprint(peer) / MIB}


def memory_idle(_: Bench) -> Figures:
    return {OURS: growth(TIB, lambda: create_blobs(0, 200)) / 200 / KIB}
