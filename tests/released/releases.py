"""Processes that run a released commit's own code, taken from git."""

import io
import json
import os
import shutil
import subprocess
import sys
import zipfile
from contextlib import contextmanager

import pytest

from ..servers import ROOT

RELEASE_1_0, RELEASE_1_1 = "1e6b832", "70a8559"


def code_of(release, tmp_path_factory):
    """A folder that holds the package as it was at that commit."""
    command = ["git", "archive", "--format=zip", release, "drf_throttles", "tests/__init__.py", "tests/backends.py"]
    archive = shutil.which("git") and subprocess.run(command, cwd=ROOT, capture_output=True).stdout
    if not archive:
        pytest.skip(f"needs the git history as far back as {release}")
    folder = tmp_path_factory.mktemp("released")
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return folder


class Worker:
    def __init__(self, process):
        self.process = process

    def send(self, message):
        print(json.dumps(message), file=self.process.stdin, flush=True)

    def receive(self):
        line = self.process.stdout.readline()
        assert line, "the worker died; see its stderr"
        return json.loads(line)

    def do(self, job, **arguments):
        self.send([job, arguments])
        return self.receive()

    def request(self, **arguments):
        return self.do("request", **arguments)


@contextmanager
def worker_on(code, script, config, settings):
    """Run the module `script` with the package that is in the folder `code`."""
    databases = {"default": {}, **config.get("DATABASES", {})}
    with subprocess.Popen(
        [sys.executable, script.__file__],
        env={**os.environ, "PYTHONPATH": str(code)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        worker = Worker(process)
        worker.send({**config, "DATABASES": databases, "DRF_THROTTLES": settings.DRF_THROTTLES, "USE_TZ": True})
        assert worker.receive().startswith(str(code))
        yield worker
