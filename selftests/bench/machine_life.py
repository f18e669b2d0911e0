# SPDX-License-Identifier: GPL-2.0
"""What a small server does to its filesystem: packages, mail, logs and a database."""

import contextlib
import os
import random
import sqlite3
from functools import partial
from pathlib import Path
from typing import Callable

from system import KIB, MIB

PACKAGES = 220
LOGS = 5
ROWS = 60000
NOISE = random.Random(0).randbytes(16 * MIB)


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


class Machine:
    """The seed decides what is done to the files, but not when the kernel writes them."""

    def __init__(self, root: Path, seed: int) -> None:
        self.root = root
        self.chance = random.Random(seed)
        self.packages: list[list[int]] = []
        self.mails: list[Path] = []
        self.delivered = 0

    def size(self, median: int, spread: float = 1.7) -> int:
        return min(1 + int(median * self.chance.lognormvariate(0, spread)), len(NOISE))

    def put(self, path: Path, size: int, sync: bool = False, mode: str = "wb") -> None:
        with path.open(mode, buffering=0) as file:
            file.write(memoryview(NOISE)[:size])
            if sync:
                os.fsync(file.fileno())

    def replace(self, path: Path, size: int, sync: bool) -> None:
        fresh = path.with_suffix(".new")
        self.put(fresh, size, sync)
        fresh.rename(path)

    def database(self) -> "contextlib.closing[sqlite3.Connection]":
        connection = sqlite3.connect(self.root / "var/shop.db")
        connection.execute("pragma journal_mode = wal")
        return contextlib.closing(connection)

    def add_orders(self, db: sqlite3.Connection, count: int) -> None:
        db.executemany("insert into orders (customer, note) values (?, zeroblob(?))",
                       [(self.chance.randrange(ROWS), self.chance.randrange(100, 1200))
                        for _ in range(count)])

    def install(self) -> None:
        for name in "usr", "var/cache", "var/log", "var/mail/tmp", "var/mail/cur":
            (self.root / name).mkdir(parents=True)
        for package in range(PACKAGES):
            folder = self.root / f"usr/{package}"
            folder.mkdir()
            self.packages.append([self.size(16 * KIB) for _ in range(self.size(14, 1))])
            for number, size in enumerate(self.packages[-1]):
                self.put(folder / str(number), size)
        with self.database() as db, db:
            db.execute("create table orders (id integer primary key, customer, state, note)")
            db.execute("create index by_customer on orders (customer)")
            self.add_orders(db, ROWS)

    def upgrade(self) -> None:
        """As dpkg does: download, unpack beside the old files, rename, and record it."""
        package = self.chance.randrange(PACKAGES)
        sizes = self.packages[package]
        download = self.root / f"var/cache/{package}.deb"
        self.put(download, min(sum(sizes) // 3, len(NOISE)))
        for number, size in enumerate(sizes):
            self.replace(self.root / f"usr/{package}/{number}",
                         int(size * self.chance.uniform(0.9, 1.2)), sync=number == len(sizes) - 1)
        self.replace(self.root / "var/status", 300 * KIB, sync=True)
        if self.chance.random() < 0.7:
            download.unlink()

    def mail(self) -> None:
        """A maildir, from which one message in three is deleted again."""
        self.delivered += 1
        fresh = self.root / f"var/mail/tmp/{self.delivered}"
        self.put(fresh, self.size(7 * KIB, 1.4), sync=True)
        self.mails.append(fresh.rename(self.root / f"var/mail/cur/{self.delivered}"))
        sync_directory(self.root / "var/mail/cur")
        if self.chance.random() < 1 / 3:
            self.mails.pop(self.chance.randrange(len(self.mails))).unlink()

    def log(self) -> None:
        number = self.chance.randrange(LOGS)
        self.put(self.root / f"var/log/{number}", self.size(5 * KIB, 1), number == 0, "ab")

    def rotate_logs(self) -> None:
        for number in range(LOGS):
            log = self.root / f"var/log/{number}"
            if log.exists():
                self.put(log.with_suffix(".gz"), log.stat().st_size // 8)
                log.unlink()

    def trade(self, db: sqlite3.Connection) -> None:
        """Recent orders change more often than old ones."""
        with db:
            self.add_orders(db, 3)
            db.executemany("update orders set state = random() "
                           "where id = (select max(id) from orders) - ?",
                           [(int(ROWS * self.chance.random() ** 3),) for _ in range(6)])

    def day(self, number: int) -> None:
        with self.database() as db:
            chores: list[Callable[[], None]] = [
                *[self.upgrade] * 5, *[self.mail] * 70, *[self.log] * 150,
                *[partial(self.trade, db)] * 60]
            self.chance.shuffle(chores)
            for chore in chores:
                chore()
        if number % 4 == 0:
            self.rotate_logs()
