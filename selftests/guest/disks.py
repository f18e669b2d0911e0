# SPDX-License-Identifier: GPL-2.0
"""Virtio disks: from a specification to an image and QEMU's description of it."""

import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

CHOICES = {
    "sector": ("512", "4096"),
    "discard": ("on", "off"),
    "format": ("raw", "qcow2"),
    "readonly": ("off", "on"),
    "shared": ("off", "on"),
}


def parse_size(text: str) -> int:
    match = re.fullmatch(r"(\d+)([KMGT]?)", text.upper())
    if not match:
        raise ValueError(f"'{text}' is not a size")
    return int(match[1]) << 10 * " KMGT".index(match[2] or " ")


@dataclass
class Disk:
    """The name is also the serial number that the guest sees."""

    name: str
    path: Path
    options: dict[str, str]

    @classmethod
    def create(cls, spec: str, name: str, scratch: Path) -> "Disk":
        """Make the sparse image, unless file= names one that exists."""
        options = {key: values[0] for key, values in CHOICES.items()}
        path, size = scratch / name, None
        for item in spec.split(","):
            key, equals, value = item.partition("=")
            if not equals:
                size = parse_size(item)
            elif key == "file":
                path = Path(value).resolve()
            elif value in CHOICES.get(key, ()):
                options[key] = value
            else:
                raise ValueError(f"'{item}' is not a disk option")
        if not path.exists():
            if size is None:
                raise ValueError(f"the disk '{spec}' needs a size")
            if options["format"] == "raw":
                with path.open("wb") as image:
                    image.truncate(size)
            else:
                subprocess.run(["qemu-img", "create", "-qf", "qcow2", path, str(size)],
                               check=True)
        return cls(name, path, options)

    def blockdev(self) -> dict[str, Any]:
        # Only the guest ever loses power, so its flushes need not reach the host's disk.
        return {
            "driver": self.options["format"],
            "node-name": self.name,
            "discard": "unmap",
            "read-only": self.options["readonly"] == "on",
            "cache": {"no-flush": True},
            "file": {"driver": "file", "filename": str(self.path),
                     "locking": "off" if self.options["shared"] == "on" else "auto"},
        }

    def device(self) -> dict[str, Any]:
        sector = int(self.options["sector"])
        return {
            "driver": "virtio-blk-pci",
            "id": self.name,
            "drive": self.name,
            "serial": self.name,
            "logical_block_size": sector,
            "physical_block_size": sector,
            "discard": self.options["discard"] == "on",
            "write-zeroes": self.options["discard"] == "on",
            "werror": "report",
        }
