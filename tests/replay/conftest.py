import json
from itertools import count
from types import SimpleNamespace

import pytest

from drf_throttles.__main__ import main

from .helpers import text_of


@pytest.fixture
def write(tmp_path):
    """Save lines, text or bytes as a new file, and give its path."""
    numbers = count(1)

    def save(content):
        path = tmp_path / f"access.log.{next(numbers)}"
        content = content if isinstance(content, (str, bytes)) else text_of(content)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return save


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        code = main(["replay", *map(str, arguments)])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def replay(cli, write):
    """The JSON for a log, with what was said on stderr under "notes"."""

    def run(content, *arguments):
        if not {"--rate", "--suggest"} & set(arguments):
            arguments = (*arguments, "--rate", "2/min")
        done = cli(write(content), *arguments, "--json")
        assert done.code == 0, done.err
        return {**json.loads(done.out), "notes": done.err}

    return run
