# SPDX-License-Identifier: GPL-2.0
"""Where a request's instructions go, by function. profiler.c counts them, outside the guest."""

import bisect
import collections
import ctypes
import functools
import mmap
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Optional

from system import TOP, Found, run

PLUGIN = "build/bench/profiler.so"
MARKER = b"\x0f\x1f\x80PROF"
RETURN = b"\xc3"
COUNTS = "counts.txt"
Place = tuple[str, str]  # a module and a function


def guest_arguments(output: Path) -> list[str]:
    run("make", "-C", TOP, PLUGIN)
    return [f"--qemu=-plugin {shlex.quote(f'{TOP / PLUGIN},out={output / COUNTS}')}"]


@functools.cache
def marker_page() -> mmap.mmap:
    page = mmap.mmap(-1, mmap.PAGESIZE, prot=mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
    page.write(MARKER + RETURN)
    return page


def mark() -> None:
    ctypes.CFUNCTYPE(None)(ctypes.addressof(ctypes.c_char.from_buffer(marker_page())))()


def symbols() -> list[tuple[int, Place]]:
    found = [(0, ("user space", "all"))]
    for line in Path("/proc/kallsyms").read_text().splitlines():
        address, kind, name, *module = line.split()
        if kind in "tT" and not name.startswith("__pfx_"):
            found.append((int(address, 16), ("".join(module).strip("[]") or "kernel", name)))
    return sorted(found)


@dataclass
class Profile:
    """Of one row. Each peer gets a file, for the last load that it was given."""

    output: Path
    row: str

    def count(self, action: Callable[[], Found]) -> tuple[Found, list[tuple[int, int]]]:
        mark()
        result = action()
        mark()
        lines = map(str.split, (self.output / COUNTS).read_text().splitlines())
        return result, [(int(address, 16), int(count)) for address, count in lines]

    def take(self, peer: str, requests: int, load: Callable[[], Found],
             idle: Callable[[], object]) -> Found:
        """Returns what the load does. What the same program costs when idle is taken off."""
        idle()  # so that its files are in the guest's memory
        result, counts = self.count(load)
        self.write(peer, requests, [(1, counts), (-1, self.count(idle)[1])])
        return result

    def write(self, peer: str, requests: int,
              weighted: list[tuple[int, list[tuple[int, int]]]]) -> None:
        starts, places = zip(*symbols())
        functions: dict[Place, float] = collections.defaultdict(float)
        modules: dict[Place, float] = collections.defaultdict(float)
        for sign, counts in weighted:
            for address, count in counts:
                module, function = places[bisect.bisect_right(starts, address) - 1]
                functions[module, function] += sign * count / requests
                modules[module, "all"] += sign * count / requests
        lines = sorted({**functions, **modules}.items(), key=lambda item: -item[1])
        name = "-".join([self.row, *peer.replace(",", "").split()])
        (self.output / f"{name}.profile").write_text("".join(
            f"{cost:10.1f}  {module:12}{function}\n"
            for (module, function), cost in lines if cost >= 0.5))


current: Optional[Profile] = None
