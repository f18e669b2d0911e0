# SPDX-License-Identifier: GPL-2.0
"""The smallest initramfs that reaches the host's root."""

import lzma
import shlex
import stat
from pathlib import Path

BOOT_MODULES = ("virtio_pci", "virtio_console", "virtio_blk", "9pnet_virtio", "9p", "overlay")
DIRECTORIES = ("bin", "dev", "proc", "sys", "host", "changes", "root", "modules")


def boot_modules(directory: Path) -> list[Path]:
    """The files to load, each after what it needs. Built-in drivers have none."""
    needs = {}
    for line in (directory / "modules.dep").read_text().splitlines():
        module, _, others = line.partition(":")
        name = module.rpartition("/")[2].partition(".")[0]
        needs[name] = [*reversed(others.split()), module]
    files = (file for name in BOOT_MODULES for file in needs.get(name, []))
    return [directory / file for file in dict.fromkeys(files)]


def entry(name: str, mode: int, data: bytes = b"") -> bytes:
    """One member of a cpio archive in the "newc" format."""
    fields = (0, mode, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(name) + 1, 0)
    head = ("070701" + "".join(f"{field:08x}" for field in fields) + name + "\0").encode()
    return head + bytes(-len(head) % 4) + data + bytes(-len(data) % 4)


def build(kernel: Path, retranslate: Path, settings: dict[str, str]) -> bytes:
    exports = "".join(f"export {key}={shlex.quote(value)}\n" for key, value in settings.items())
    files = {
        "init": Path(__file__).with_name("init").read_bytes(),
        "bin/busybox": Path("/bin/busybox").read_bytes(),
        "retranslate.ko": retranslate.read_bytes(),
        "settings": exports.encode(),
    }
    for index, module in enumerate(boot_modules(kernel / "modules")):
        data = module.read_bytes()
        files[f"modules/{index:02}.ko"] = lzma.decompress(data) if module.suffix == ".xz" else data
    return b"".join([
        *(entry(name, stat.S_IFDIR | 0o755) for name in DIRECTORIES),
        *(entry(name, stat.S_IFREG | 0o755, data) for name, data in files.items()),
        entry("TRAILER!!!", 0),
    ])
