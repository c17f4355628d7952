"""FileBasedCache's directory: one file per counter, replaced under a file lock."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import blake2b
from pathlib import Path

from django.core.files import locks

from ..engine.records import Answer
from .base import KEY_FORMAT
from .cache_api import CacheApiNode
from .cas import Call, CasNode, Contended
from .outages.classify import outages

SUFFIX = ".djcache"  # what cache.clear() deletes
SWEEP_SECONDS = 60


class FileNode(CasNode):
    """A file's modification time is its expiry."""

    def __init__(self, directory: str, timeout: float) -> None:
        super().__init__(f"files in {directory}", timeout)
        self._directory = Path(directory)
        self._unswept: list[str] = []
        self._sweep_at = 0.0

    def call(self, argument: Call) -> Answer:
        with outages():
            return super().call(argument)

    def read(self, name: str) -> tuple[bytes | None, object]:
        try:
            data = self._path(name).read_bytes()
        except FileNotFoundError:
            return None, None
        return data, data

    def write(self, name: str, data: bytes, token: object, seconds: int) -> bool:
        self._sweep()
        path = self._path(name)
        with _locked(path) as scratch:
            if self.read(name)[1] != token:
                return False
            scratch.write_bytes(data)
            os.utime(scratch, (time.time() + seconds,) * 2)
            scratch.replace(path)
        return True

    def delete(self, name: str) -> None:
        path = self._path(name)
        with _locked(path):
            path.unlink(missing_ok=True)

    def _path(self, name: str) -> Path:
        return self._directory / _file_name(name)

    def _sweep(self) -> None:
        """Look at two files per write, and delete them if they have expired."""
        if not self._unswept and time.monotonic() > self._sweep_at:
            self._sweep_at = time.monotonic() + SWEEP_SECONDS
            self._unswept = [path.name for path in self._directory.glob(f"{KEY_FORMAT}-*{SUFFIX}")]
        for _ in range(2):
            with suppress(IndexError, FileNotFoundError, Contended):
                path = self._directory / self._unswept.pop()
                with _locked(path):
                    if path.stat().st_mtime < time.time():
                        path.unlink()


class CacheApiFileNode(CacheApiNode):
    """A subclass that files its values in its own way. Its add() is not atomic, so the lock is ours."""

    @contextmanager
    def locked(self, name: str) -> Iterator[None]:
        with _locked(Path(self.cache._dir, _file_name(name))):  # type: ignore[attr-defined]  # noqa: SLF001
            yield


def _file_name(name: str) -> str:
    return f"{KEY_FORMAT}-{blake2b(name.encode(), digest_size=16).hexdigest()}{SUFFIX}"


@contextmanager
def _locked(path: Path) -> Iterator[Path]:
    """Hold one of 16 locks, and give the scratch file that goes with it."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    lock = path.with_name(f"{KEY_FORMAT}-{path.stem[-1]}.lock")
    with lock.open("ab") as file:
        # Not blocking: a frozen holder must not hang every other worker.
        if not locks.lock(file, locks.LOCK_EX | locks.LOCK_NB):
            raise Contended
        try:
            yield lock.with_suffix(".tmp")
        finally:
            locks.unlock(file)
