# SPDX-License-Identifier: GPL-2.0
"""What a row of the results is, and the surroundings that it is measured in."""

import contextlib
import enum
import re
from dataclasses import dataclass
from typing import Callable, Iterator, Optional, Sequence

from peers import AnyPeer, Blobstore, Peer, PeerKind, Probe
from system import GIB, ram_disk

Figures = dict[str, float]
OURS = Blobstore.name


class Guest(enum.Enum):
    """The arguments for selftests/guest/run."""

    COUNTED = "--icount --memory 4096 --disk 1G"
    NEWEST = "--icount --memory 4096 --disk 1G --kernel newest"
    VIRTIO = "--cpus 1 --disk 64G,discard=off"
    TIMED = "--cpus 2 --memory 4096 --disk 1G"
    NONE = ""


@dataclass
class Bench:
    """With no device, each peer gets a new RAM disk."""

    device: Optional[str] = None
    peers: str = ""
    kernel: str = "6.12"  # for a row that starts a guest of its own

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
        for kind in kinds:
            if kind is Peer or re.search(self.peers, kind.name):
                with self.backing() as backing:
                    for _ in range(1 + rehearse):
                        with kind(backing) as peer:
                            figures[kind.name] = probe(peer)
        return figures


Measure = Callable[[Bench], Figures]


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
        return round(value, 2) >= self.limit if self.at_least else round(value, 2) <= self.limit


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    guest: Guest
    measure: Measure
    goals: Sequence[Goal] = ()


def each(kinds: Sequence[PeerKind], probe: Probe, rehearse: bool = False) -> Measure:
    return lambda bench: bench.compare(kinds, probe, rehearse)
