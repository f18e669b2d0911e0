# SPDX-License-Identifier: GPL-2.0
"""Every row, by group, with its goals."""

import dataclasses
from pathlib import Path
from typing import Optional

import aged
import applications
import archives
import clock
import compression
import cost
import growth
import lifecycle
import paging
import replication
import scale
import sharing
import stalls
import traffic
from peers import (ALL_PEERS, CHECKED_PEERS, THIN_PEERS, Blobstore, Limited, Linear, Peer, Probe,
                   Thin, ThinOnIntegrity, ThroughWorker)
from qcow2 import Qcow2
from rows import Goal, Guest, Measure, Row, each, shared
from zfs import Zfs

COUNTED, VIRTIO, TIMED = Guest.COUNTED, Guest.VIRTIO, Guest.TIMED
IN_KERNEL = (*ALL_PEERS, Zfs)
SNAPSHOTTING = (*THIN_PEERS, Zfs)
EVERY = (*THIN_PEERS, Qcow2, Zfs)


def share(limit: float) -> Goal:
    return Goal(limit, Thin.name)


def over_linear(limit: float) -> Goal:
    return Goal(limit, Linear.name)


def grows(limit: float) -> list[Goal]:
    return [Goal(limit, "small", "large")]


def thin(probe: Probe) -> Measure:
    return each(THIN_PEERS, probe)


def every(probe: Probe) -> Measure:
    return each(EVERY, probe)


def checked(name: str, title: str, guest: Guest, probe: Probe, *goals: Goal) -> Row:
    return Row(f"checksum-{name}", title, guest,
               each(CHECKED_PEERS, probe, rehearse=name.startswith("first")),
               goals or [Goal(1, ThinOnIntegrity.name)])


def on_newest(name: str, worker_path: Optional[Probe] = None) -> Row:
    """A row that is defined above, with the same goals."""
    row = next(row for rows in (MAIN, AGED, MORE, MEMORY, CHECKSUM) for row in rows
               if row.name == name)
    measure = cost.added(worker_path, (*ALL_PEERS, ThroughWorker)) if worker_path else row.measure
    return dataclasses.replace(
        row, name=f"newest-{name}", kernel="newest",
        measure=lambda bench: measure(dataclasses.replace(bench, outsiders=False)))


def grown(step: str, title: str, limit: float) -> Row:
    return Row(f"tenfold-{step}", title, COUNTED, growth.figure(step), grows(limit))


def lived(name: str, title: str, workload: lifecycle.Workload, figure: str, limit: float) -> Row:
    return Row(f"{name}-{figure}", title, VIRTIO, lifecycle.figure(workload, figure), [Goal(limit)])


def recorded(name: str, title: str, trace: Path) -> list[Row]:
    workload = lifecycle.replay(trace)
    return [lived(name, f"{title}: space per byte kept", workload, "space", 1.05),
            lived(name, f"{title}: device bytes per byte written", workload, "traffic", 1.5),
            lived(name, f"{title}: requests per MiB of an aged read", workload, "requests", 6)]


MAIN = [
    Row("read", "Read, added instructions", COUNTED,
        cost.added(cost.steady("randread"), IN_KERNEL), [over_linear(1.35), share(0.3)]),
    Row("overwrite", "Overwrite, added instructions", COUNTED,
        cost.added(cost.steady("randwrite"), IN_KERNEL), [over_linear(1.35), share(0.3)]),
    Row("read-qd1", "Read at depth 1, added instructions", COUNTED,
        cost.added(cost.steady("randread", 1), IN_KERNEL), [over_linear(1.5), share(0.35)]),
    Row("read-deep", "Read under 64 snapshots, added instructions", COUNTED,
        cost.added(cost.chain_read(64), (Peer, *SNAPSHOTTING)), [share(0.3)]),
    Row("first-thin", "First write, thin, instructions", COUNTED,
        each(IN_KERNEL, cost.first_write, rehearse=True), [share(0.18)]),
    Row("first-snapshot", "First write after a snapshot, instructions", COUNTED,
        each(SNAPSHOTTING, cost.first_write_after_snapshot, rehearse=True), [share(0.09)]),
    Row("first-sequential", "Sequential 1 MiB first write, instructions", COUNTED,
        each(IN_KERNEL, cost.first_sequential_write, rehearse=True), [share(1)]),
    Row("bytes-thin", "First write, thin, device bytes per byte", VIRTIO,
        every(traffic.first_write), [share(0.1), Goal(1.5)]),
    Row("bytes-snapshot", "First write after a snapshot, device bytes per byte", VIRTIO,
        every(traffic.after_snapshot), [share(0.05), Goal(1.5)]),
    Row("bytes-external", "First write, external clone, device bytes per byte", VIRTIO,
        each((*THIN_PEERS, Qcow2), traffic.external_clone), [share(0.05), Goal(1.5)]),
    Row("bytes-sync", "First write with fdatasync, device bytes per byte", VIRTIO,
        shared(EVERY, traffic.synced, "bytes"), [share(0.1), Goal(2.1)]),
    Row("flushes-sync", "First write with fdatasync, flushes per write", VIRTIO,
        traffic.with_cache(shared(EVERY, traffic.synced, "flushes")), [Goal(1.05)]),
]

APPLICATIONS = [
    Row("sqlite-cpu", "SQLite commit after a snapshot, thousands of instructions", COUNTED,
        applications.sqlite("cpu"), [share(1)]),
    Row("sqlite-bytes", "SQLite commit after a snapshot, device KiB", VIRTIO,
        applications.sqlite("bytes"), [share(1)]),
    Row("sqlite-flushes", "SQLite commit after a snapshot, flushes", VIRTIO,
        traffic.with_cache(applications.sqlite("flushes")), [share(1)]),
    Row("sqlite-space", "SQLite commit after a snapshot, KiB of space", VIRTIO,
        applications.sqlite("space"), [share(1)]),
    Row("unpack-cpu", "Unpack a source tree, thousands of instructions per file", COUNTED,
        applications.unpack("cpu"), [share(1)]),
    Row("unpack-bytes", "Unpack a source tree, device KiB per file", VIRTIO,
        applications.unpack("bytes"), [share(1)]),
    Row("unpack-space", "Unpack a source tree, KiB of space per file", VIRTIO,
        applications.unpack("space"), [share(1)]),
]

LIFE = [
    *recorded("ext4", "Recorded ext4", lifecycle.RECORDED / "ext4.txt.zst"),
    *recorded("xfs", "Recorded XFS", lifecycle.RECORDED / "xfs.txt.zst"),
    *(recorded("sample", "Another ext4", lifecycle.SAMPLE) if lifecycle.SAMPLE.exists() else []),
    lived("random", "2% random writes after each of 12 snapshots: space per byte added",
          lifecycle.random_writes, "space", 1.05),
    lived("random", "The same: requests per MiB of an aged read", lifecycle.random_writes,
          "requests", 14),
    lived("clones", "8 clones with 5% written: space per byte added", lifecycle.clones, "space",
          1.05),
    lived("database", "10 MiB changed a night: MiB written to delete the oldest snapshot",
          lifecycle.database, "deletion", 12),
]

AGED = [
    Row("aged-read", "Read of an aged volume, added instructions", COUNTED,
        cost.added(cost.aged("randread"), (Peer, *SNAPSHOTTING)), [share(0.3)]),
    Row("aged-overwrite", "Overwrite of an aged volume, added instructions", COUNTED,
        cost.added(cost.aged("randwrite"), (Peer, *SNAPSHOTTING)), [share(0.3)]),
    Row("aged-warm", "Read after 64 snapshots of 2%, warm map, added instructions", COUNTED,
        cost.added(cost.long_aged_read, (Peer, *SNAPSHOTTING)), [share(0.25)]),
    Row("aged-paged", "Read after 64 snapshots of 2%, map ten times its cache, device reads",
        COUNTED, paging.device_reads, [share(1)]),
]

LARGE = [
    Row("large-time", "Attach 1 and 10 TiB of aged data, seconds of CPU", Guest.NONE,
        aged.attach("time")),
    Row("large-read", "The same, MiB read", Guest.NONE, aged.attach("read")),
    Row("large-memory", "The same, MiB resident per TiB", Guest.NONE,
        aged.attach("memory", per_tebibyte=True), [Goal(64, subject="large")]),
]

LIMITS = [
    Row("limits-overwrite", "Overwrite, added instructions", COUNTED,
        cost.added(cost.steady("randwrite"), (Peer, Blobstore, Limited)),
        [Goal(1.01, Blobstore.name, Limited.name)]),
    Row("limits-first", "First write, thin, instructions", COUNTED,
        each((Blobstore, Limited), cost.first_write, rehearse=True),
        [Goal(1.01, Blobstore.name, Limited.name)]),
]

MORE = [
    Row("interleaved", "1 MiB read, every 2nd block rewritten since a snapshot, instructions",
        COUNTED, each(SNAPSHOTTING, cost.interleaved_read(2)), [share(1)]),
    Row("interleaved-16", "The same with every 16th block", COUNTED,
        each(SNAPSHOTTING, cost.interleaved_read(16)), [share(1)]),
    Row("interleaved-virtio", "1 MiB read, every 2nd block rewritten, µs on a virtio disk", VIRTIO,
        thin(lambda peer: cost.interleaved_read(2, 256, best_of=7)(peer) / 1000), [share(2)]),
    Row("flushes-clean", "Overwrite with fdatasync, flushes per write", VIRTIO,
        traffic.with_cache(every(traffic.flushes(fresh=False))), [Goal(1)]),
    Row("flushes-shared", "First writes with fdatasync from 16 threads, flushes per write", VIRTIO,
        traffic.with_cache(every(traffic.flushes(fresh=True, jobs=16))), [share(0.6)]),
    Row("space", "MiB taken by 256 scattered writes after a snapshot", VIRTIO,
        every(traffic.space)),
]

STALLS = [
    Row(f"stall-{name}", f"Slowest flush of a blob while another is {title}, ms", COUNTED,
        stalls.beside(work), [Goal(50)])
    for name, title, work in (("snapshot", "snapshotted", stalls.snapshot),
                              ("merge", "merged", stalls.merge),
                              ("compress", "compressed", stalls.compress),
                              ("thick", "created thick and deleted", stalls.thick))
]

CLOCK = [
    Row("iops-read", "Reads a second", TIMED, each(ALL_PEERS, clock.iops("randread"))),
    Row("iops-overwrite", "Overwrites a second", TIMED, each(ALL_PEERS, clock.iops("randwrite"))),
    Row("p99-read", "Read, p99 in µs", TIMED, each(ALL_PEERS, clock.p99("randread"))),
    Row("p99-overwrite", "Overwrite, p99 in µs", TIMED, each(ALL_PEERS, clock.p99("randwrite"))),
    Row("two-jobs", "Reads a second, two jobs over one", TIMED, each(ALL_PEERS, clock.scaling),
        [Goal(1, Linear.name, at_least=True)]),
    Row("beside-job", "Share of IOPS kept beside a flatten", TIMED, clock.beside_job,
        [Goal(0.8, at_least=True)]),
    Row("pause", "Slowest read during a snapshot, ms", TIMED, thin(clock.snapshot_pause),
        [share(1)]),
]

SCALE = [
    Row("chain", "Read through 1 and 1,000 snapshots, instructions", COUNTED, cost.chain_lengths,
        grows(1.25)),
    Row("increments", "Read from an archive with 1 and 365 increments, instructions", COUNTED,
        archives.series, grows(1.1)),
    Row("format", "Format and attach 1.6 and 16 TiB, ms", COUNTED,
        scale.tenfold(scale.format_and_attach, 16384), grows(10)),
    Row("recovery", "Attach when clean and after a crash, KiB read", COUNTED, scale.attach_reads,
        grows(2)),
    Row("snapshot-size", "Snapshot a thick blob of 100 and 1,000 GiB, ms", COUNTED,
        scale.tenfold(scale.snapshot, 1000), grows(2)),
    Row("create", "Create the 100th and the 10,000th blob, ms", COUNTED, scale.creation, grows(2)),
    Row("attach", "Attach 100 and 1,000 blobs, ms", COUNTED,
        scale.tenfold(scale.attach_many, 1000), grows(10)),
    Row("detach", "Detach 100 and 1,000 blobs, ms", COUNTED,
        scale.tenfold(scale.detach_many, 1000), grows(10)),
    Row("list", "List 1,000 and 10,000 blobs as JSON, ms", COUNTED,
        scale.tenfold(scale.list_many, 10000), grows(11)),
    Row("dry-run", "Dry run of deleting 5 snapshots of 100 and 1,000 GiB, ms", COUNTED,
        scale.tenfold(scale.dry_run, 1000), grows(10)),
    Row("look-up", "Blobmap look-up among 1,000 and 10 million keys, instructions", COUNTED,
        archives.look_up, grows(1.1)),
    Row("look-up-time", "The same on the host, ns", Guest.NONE, archives.look_up),
]

TENFOLD = [
    grown("commit", "64 first writes with fdatasync", 2),
    grown("snapshot", "Snapshot", 2),
    grown("clone", "Clone", 2),
    grown("info", "Show the store and the volume", 2),
    grown("diff", "List the 256 blocks that changed since a snapshot", 2),
    grown("increment", "Export them", 2),
    grown("merge", "Delete the snapshot beneath them", 2),
    grown("rollback", "Roll 256 blocks back", 2),
    grown("resize", "Double the volume's size", 2),
    grown("discard", "Discard the half that holds nothing", 2),
    grown("flatten", "Flatten the clone", 11),
    grown("delete", "Delete it, until its space is free", 11),
    grown("check", "Check the store", 11),
    grown("recover", "Attach after a crash", 11),
    grown("grow", "Double the store's size", 11),
    grown("thick", "Create a thick volume", 11),
    grown("scrub", "Scrub, if the volume has checksums", 11),
    grown("upgrade", "Upgrade the store from format 1", 11),
]

SHARING = [
    Row(f"locks-{name}", title, Guest.EIGHT_CPUS, sharing.locks(load), [Goal(most)], kernel="debug")
    for name, title, load, most in (
        ("read", "Reads of one volume, shared locks per request", sharing.READS, 0),
        ("overwrite", "Overwrites of one volume, the same", sharing.OVERWRITES, 0),
        # One in 32 is the first in its MiB, and opens a cluster.
        ("first", "First writes to a volume each, the same", sharing.FIRST_WRITES, 0.03))
]

MEMORY = [
    Row("memory-full", "MiB per TiB of a thick blob", TIMED, scale.memory_full, [Goal(64)]),
    Row("memory-partial", "MiB per TiB with one block in each cluster", TIMED, scale.memory_partial,
        [Goal(64)]),
    Row("memory-empty", "MiB for an empty 16 TiB store with a 64 TiB thin blob", TIMED,
        scale.memory_empty, [Goal(64)]),
    Row("memory-idle", "KiB for an idle blob with its device", TIMED, scale.memory_idle,
        [Goal(128)]),
]

ARCHIVE = [
    Row("export", "Export, MiB/s", TIMED, archives.export, [Goal(0.8, "dd", at_least=True)]),
    Row("import", "Import, MiB/s", TIMED, archives.import_, [Goal(0.8, "dd", at_least=True)]),
]

REPLICATION = [
    Row("replicate", "Replicate over ssh, MiB/s", TIMED, replication.over_ssh,
        [Goal(0.8, "dd", at_least=True)]),
    Row("replicate-idle-size", "Nothing to send, of 25 and 250 MiB, ms", COUNTED,
        scale.tenfold(replication.idle_by_size, 250), grows(1.25)),
    Row("replicate-idle-count", "Nothing to send, of 30 and 300 snapshots, ms", COUNTED,
        scale.tenfold(replication.idle_by_count, 300), grows(10)),
]

CHECKSUM = [
    checked("read", "Read, instructions", COUNTED, cost.steady("randread")),
    checked("read-qd1", "Read at depth 1, instructions", COUNTED, cost.steady("randread", 1)),
    checked("overwrite", "Overwrite, instructions", COUNTED, cost.steady("randwrite"),
            Goal(0.6, ThinOnIntegrity.name)),
    checked("first-thin", "First write, thin, instructions", COUNTED, cost.first_write),
    checked("first-snapshot", "First write after a snapshot, instructions", COUNTED,
            cost.first_write_after_snapshot),
    checked("first-sequential", "Sequential 1 MiB first write, instructions", COUNTED,
            cost.first_sequential_write),
    checked("bytes-sequential", "Sequential 1 MiB first write, device bytes per byte", VIRTIO,
            traffic.sequential, Goal(1.1)),
    checked("bytes-overwrite", "Overwrite, device bytes per byte", VIRTIO, traffic.overwrite,
            Goal(2.3)),
]

NEWEST = [
    on_newest("read", cost.steady("randread")),
    on_newest("overwrite", cost.steady("randwrite")),
    on_newest("read-qd1", cost.steady("randread", 1)),
    *map(on_newest, ("aged-warm", "aged-paged", "first-thin", "first-snapshot", "bytes-sync",
                     "flushes-sync", "flushes-shared", "interleaved-virtio", "checksum-overwrite",
                     "memory-idle")),
]

GROUPS = {
    "main": MAIN,
    "more": MORE,
    "applications": APPLICATIONS,
    "life": LIFE,
    "aged": AGED,
    "large": LARGE,
    "newest": NEWEST,
    "limits": LIMITS,
    "sharing": SHARING,
    "clock": CLOCK,
    "scale": SCALE,
    "tenfold": TENFOLD,
    "memory": MEMORY,
    "stalls": STALLS,
    "archive": ARCHIVE,
    "replicas": REPLICATION,
    "checksum": CHECKSUM,
    "compression": compression.ROWS,
}

# The picture and the table that open docs/performance.md. Less is better in each.
OVERVIEW = ("read", "first-thin", "bytes-thin", "bytes-sync", "flushes-sync", "sqlite-bytes",
            "sqlite-flushes", "unpack-bytes", "ext4-space", "ext4-traffic", "ext4-requests",
            "database-deletion")
