# SPDX-License-Identifier: GPL-2.0
"""The cost of a request. Under QEMU's icount a nanosecond is an instruction."""

import random
from typing import Any, Union

import profiler
from peers import ALL_PEERS, Blobstore, Peer, Probe
from rows import Bench, Figures, Measure
from system import BLOCK, GIB, MIB, busy_seconds, fill, fio, write_at

WORKING_SET = 128 * MIB
CHAIN_SIZE = 64 * MIB
REQUESTS = 49152
SCATTERED = 2048
ROUNDS = 4


def spend(peer: Peer, size: int, count: int, **options: Union[str, int]) -> float:
    """Nanoseconds a request. Writes end with a flush, so their commit is paid for."""
    def load(requests: int) -> dict[str, Any]:
        return fio(peer.device, size=size, io_size=requests * int(options.get("bs", BLOCK)),
                   end_fsync=1, gtod_reduce=1, **options)

    def busy(requests: int) -> float:
        start = busy_seconds()
        load(requests)
        peer.settle()
        return busy_seconds() - start

    if not peer.writes_behind:
        result = load(count) if not profiler.current else profiler.current.take(
            peer.name, count, lambda: load(count),
            idle=lambda: fio(peer.device, size=BLOCK, rw="read", gtod_reduce=1))
        return float(result["runtime"] * 1e6 / result["total_ios"])
    # fio's clock would miss the work that follows it, and count the waits for a timer.
    # The first short run ends what was under way; the second is what starting and settling cost.
    busy(1)
    overhead = busy(1)
    return (busy(count) - overhead) * 1e9 / (count - 1)


def filled(peer: Peer, size: int) -> None:
    peer.create(size)
    fill(peer.device, size)


def steady(pattern: str, depth: int = 32) -> Probe:
    def probe(peer: Peer) -> float:
        filled(peer, WORKING_SET)
        return spend(peer, WORKING_SET, REQUESTS, rw=pattern, iodepth=depth, norandommap=1)
    return probe


def chain_read(snapshots: int) -> Probe:
    """Half of the blocks lie in the oldest snapshot; the rest are spread evenly above it."""
    def probe(peer: Peer) -> float:
        filled(peer, CHAIN_SIZE)
        offsets = range(0, CHAIN_SIZE, BLOCK)
        spread = random.Random(1).sample(offsets, len(offsets) // 2)
        for layer in range(0 if type(peer) is Peer else snapshots):
            peer.snapshot()
            write_at(peer.device, spread[layer::snapshots])
        return spend(peer, CHAIN_SIZE, REQUESTS, rw="randread", norandommap=1)
    return probe


def aged(pattern: str) -> Probe:
    """After 16 snapshots with 2% written between them, of which eight are kept."""
    def probe(peer: Peer) -> float:
        filled(peer, WORKING_SET)
        chance, offsets = random.Random(1), range(0, WORKING_SET, BLOCK)
        for night in range(0 if type(peer) is Peer else 16):
            peer.snapshot()
            if night >= 8:
                peer.delete_oldest()
            write_at(peer.device, chance.sample(offsets, len(offsets) // 50))
        if pattern == "randwrite":
            # Only a block of the volume's own can be overwritten. It gains them in random order.
            spend(peer, WORKING_SET, len(offsets), rw=pattern)
        return spend(peer, WORKING_SET, REQUESTS, rw=pattern, norandommap=1)
    return probe


def age(peer: Peer, size: int) -> None:
    """64 snapshots, which are all kept, with 2% written after each."""
    filled(peer, size)
    chance, offsets = random.Random(1), range(0, size, BLOCK)
    for _ in range(0 if type(peer) is Peer else 64):
        peer.snapshot()
        write_at(peer.device, chance.sample(offsets, len(offsets) // 50))


def long_aged_read(peer: Peer) -> float:
    """Every block has been read once, so the map is warm."""
    age(peer, CHAIN_SIZE)
    spend(peer, CHAIN_SIZE, CHAIN_SIZE // BLOCK, rw="randread")
    return spend(peer, CHAIN_SIZE, REQUESTS, rw="randread", norandommap=1)


def chain_lengths(bench: Bench) -> Figures:
    figures = {}
    for label, snapshots in ("small", 1), ("large", 1000):
        with bench.peer(Blobstore) as peer:
            figures[label] = chain_read(snapshots)(peer)
    return figures


def added(probe: Probe, kinds: tuple[type[Peer], ...] = ALL_PEERS) -> Measure:
    def measure(bench: Bench) -> Figures:
        figures = bench.compare(kinds, probe)
        bare = figures[Peer.name]
        return {name: cost if name == Peer.name else cost - bare for name, cost in figures.items()}
    return measure


def first_write(peer: Peer) -> float:
    peer.create(8 * GIB)
    return spend(peer, 8 * GIB, ROUNDS * SCATTERED, rw="randwrite")


def first_write_after_snapshot(peer: Peer) -> float:
    filled(peer, GIB)
    total = 0.0
    for seed in range(ROUNDS):
        peer.snapshot()
        total += spend(peer, GIB, SCATTERED, rw="randwrite", randseed=seed + 1)
    return total / ROUNDS


def first_sequential_write(peer: Peer) -> float:
    peer.create(GIB)
    return spend(peer, GIB, 512, rw="write", bs=MIB)


def interleaved_read(stride: int, count: int = 512, best_of: int = 1) -> Probe:
    """One block in every so many is the volume's own, and the rest its snapshot's."""
    def probe(peer: Peer) -> float:
        filled(peer, CHAIN_SIZE)
        peer.snapshot()
        write_at(peer.device, range(0, CHAIN_SIZE, stride * BLOCK))
        return min(spend(peer, CHAIN_SIZE, count, rw="read", bs=MIB) for _ in range(best_of))
    return probe
