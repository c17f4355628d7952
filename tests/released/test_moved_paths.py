"""A released import path that has moved is a real module, which editors and type checkers can see."""

import ast
import importlib.util
import subprocess
import sys
from importlib.machinery import PathFinder
from pathlib import Path

import pytest

import drf_throttles

from ..servers import ROOT
from .test_interface import HOMES

MOVED = {home: HOMES[home].split() for home in ("rates", "decision", "errors", "operations", "rules")}


@pytest.mark.parametrize("home", MOVED)
def test_a_moved_path_is_a_file_that_names_what_it_exports(home):
    spec = PathFinder.find_spec(f"drf_throttles.{home}", drf_throttles.__path__)
    assert spec and spec.origin, f"drf_throttles.{home} has no file"
    statements = ast.walk(ast.parse(Path(spec.origin).read_text(encoding="utf-8")))
    imported = {each.asname or each.name for each in statements if isinstance(each, ast.alias)}
    assert "*" in imported or imported >= set(MOVED[home])


def test_importing_the_package_installs_no_import_hook():
    code = (
        "import sys; before = list(sys.meta_path), list(sys.path_hooks); "
        "import drf_throttles, drf_throttles.rates; "
        "assert (sys.meta_path, sys.path_hooks) == before, (sys.meta_path, sys.path_hooks)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(not importlib.util.find_spec("mypy"), reason="mypy is only in the lint requirements")
def test_mypy_finds_the_moved_paths(tmp_path):
    # Following the imports into Django's stubs would take half a minute, so mypy reads only the moved modules.
    config = tmp_path / "mypy.ini"
    modules = ",".join(f"drf_throttles.{home}" for home in MOVED)
    config.write_text(f"[mypy]\nstrict = True\nfollow_imports = skip\n[mypy-{modules}]\nfollow_imports = silent\n")
    code = "\n".join(f"from drf_throttles.{home} import {', '.join(names)}" for home, names in MOVED.items())
    options = ["--config-file", config, "--cache-dir", tmp_path / "cache", "--no-site-packages"]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "-c", code], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
