# SPDX-License-Identifier: GPL-2.0
"""What a row of the results is, and the surroundings that it is measured in."""

import contextlib
import enum
import re
from dataclasses import dataclass, field
from typing import Callable, Iterator, Optional, Sequence

from peers import AnyPeer, Blobstore, Peer, PeerKind, Probe
from qcow2 import Qcow2
from system import GIB, ram_disk
from zfs import Zfs, ZfsDefaults

Figures = dict[str, float]
OURS = Blobstore.name
# No goal refers to these, so their figures need not come from the same run as the others'.
OUTSIDERS = (Qcow2.name, Zfs.name, ZfsDefaults.name)


class Guest(enum.Enum):
    """The arguments for selftests/guest/run."""

    COUNTED = "--icount --memory 4096 --disk 1G"
    VIRTIO = "--cpus 1 --disk 64G,discard=off"
    TIMED = "--cpus 2 --memory 4096 --disk 1G"
    # With icount they take turns, and a busy host cannot make them stall.
    EIGHT_CPUS = "--icount --cpus 8 --disk 1G"
    NONE = ""


@dataclass
class Bench:
    """With no device, each peer gets a new RAM disk."""

    device: Optional[str] = None
    peers: str = ""
    kernel: str = "6.12"  # for a row that starts a guest of its own
    outsiders: bool = True
    # What the row that is being measured has to tell beside its figures.
    notes: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)

    def chosen(self, kinds: Sequence[PeerKind]) -> Iterator[PeerKind]:
        for kind in kinds:
            if kind.name in OUTSIDERS and not self.outsiders:
                continue
            if kind is not Peer and not re.search(self.peers, kind.name):
                self.left_out.append(kind.name)
            elif reason := kind.missing():
                self.skipped[kind.name] = reason
            else:
                yield kind

    @contextlib.contextmanager
    def backing(self) -> Iterator[str]:
        with contextlib.nullcontext(self.device) if self.device else ram_disk(64 * GIB) as device:
            yield device

    @contextlib.contextmanager
    def peer(self, kind: type[AnyPeer]) -> Iterator[AnyPeer]:
        with self.backing() as backing, kind(backing) as peer:
            yield peer

    def compare(self, kinds: Sequence[PeerKind], probe: Probe, rehearse: bool = False) -> Figures:
        """A rehearsal makes the RAM disk allocate its pages, which no peer should pay for."""
        figures = {}
        for kind in self.chosen(kinds):
            with self.backing() as backing:
                for _ in range(1 + (rehearse and kind.writes_in_place)):
                    with kind(backing) as peer:
                        figures[kind.name] = probe(peer)
        return figures


Measure = Callable[[Bench], Figures]
outcomes: dict[tuple[Callable[[Peer], Figures], PeerKind], Figures] = {}


@dataclass(frozen=True)
class Goal:
    """A limit on one figure, or on its ratio to another."""

    limit: float
    against: Optional[str] = None
    subject: str = OURS
    at_least: bool = False

    def value(self, figures: Figures) -> Optional[float]:
        if self.subject not in figures or (self.against and not figures.get(self.against)):
            return None
        return figures[self.subject] / (figures[self.against] if self.against else 1)

    def met(self, figures: Figures) -> Optional[bool]:
        value = self.value(figures)
        if value is None:
            return None
        # To the precision that the tables show.
        value = round(value, self.digits(value))
        return value >= self.limit if self.at_least else value <= self.limit

    def digits(self, value: float) -> int:
        return 3 if self.against and value < 0.2 else 2


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    guest: Guest
    measure: Measure
    goals: Sequence[Goal] = ()
    kernel: Optional[str] = None  # if it must be this one, whichever the run is for


def each(kinds: Sequence[PeerKind], probe: Probe, rehearse: bool = False) -> Measure:
    return lambda bench: bench.compare(kinds, probe, rehearse)


def shared(kinds: Sequence[PeerKind], workload: Callable[[Peer], Figures], name: str) -> Measure:
    """One figure of a workload that gives several. Their rows share one run of it."""
    def measure(bench: Bench) -> Figures:
        figures = {}
        for kind in bench.chosen(kinds):
            if (workload, kind) not in outcomes:
                with bench.peer(kind) as peer:
                    outcomes[workload, kind] = workload(peer)
            figures[kind.name] = outcomes[workload, kind][name]
        return figures
    return measure
