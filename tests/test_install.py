"""Clean installs outside the checkout. They download packages, so `make install-test` runs them, not `make test`."""

import os
import shutil
import subprocess
import sys

import pytest

from .servers import ROOT

pytestmark = pytest.mark.install

SETTINGS = """
import drf_throttles

ALLOWED_HOSTS = ["testserver"]
REST_FRAMEWORK = {
    "DEFAULT_THROTTLE_CLASSES": ["drf_throttles.AnonRateThrottle"],
    "DEFAULT_THROTTLE_RATES": {"anon": drf_throttles.per_min(2)},
}
"""
URLS = """
from rest_framework.decorators import api_view
from rest_framework.response import Response

urlpatterns += [path("", api_view()(lambda request: Response()))]
"""
CALLS = "from django.test import Client; print(*(Client().get('/').status_code for _ in range(3)))"
FILES = "import importlib.metadata as m; print(*m.files('drf-throttles'))"
CONSOLE = 'INSTALLED_APPS += ["drf_throttles", "drf_throttles.console", "drf_throttles.ledger"]\n'
PAGES = """
from django.contrib.auth.models import User
from django.test import Client
client = Client()
client.force_login(User.objects.create_superuser("ops"))
statuses = [client.get("/").status_code]
for page in "figures/", "figures/limits/", "figures/client/?target=ops", "override/":
    statuses.append(client.get(f"/admin/drf_throttles_console/{page}").status_code)
print(*statuses)
"""
NEEDS = {
    "import drf_throttles.clients.aiohttp": "aiohttp",
    "import drf_throttles.clients.httpx": "httpx",
    "import drf_throttles.clients.requests": "requests",
    "import drf_throttles.prometheus": "prometheus",
    "import drf_throttles.openapi": "spectacular",
    "from drf_throttles import Limiter; Limiter('1/s', 'unix:///none.sock')": "redis",
}


def run(folder, *command, check=True):
    env = {name: value for name, value in os.environ.items() if name not in ("DJANGO_SETTINGS_MODULE", "PYTHONPATH")}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert not (check and done.returncode), done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """What pip can be given, made from the files that git tracks."""
    copy = tmp_path_factory.mktemp("source")
    for name in run(ROOT, "git", "ls-files").stdout.splitlines():
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name)
    run(copy, "git", "init")
    run(copy, "git", "add", ".")
    run(copy, "git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "--no-gpg-sign", "-m", "Copy")
    run(copy, sys.executable, "-m", "build")
    (wheel,), (sdist,) = copy.glob("dist/*.whl"), copy.glob("dist/*.tar.gz")
    return {"wheel": wheel, "sdist": sdist, "git": f"git+{copy.as_uri()}"}


@pytest.fixture(scope="module")
def install(sources, tmp_path_factory):
    def install(source, *more):
        folder = tmp_path_factory.mktemp("venv")
        run(folder, sys.executable, "-m", "venv", ".")
        run(folder, folder / "bin/pip", "install", "--no-compile", sources[source], *more)
        return folder / "bin/python"

    return install


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_a_new_project_gets_its_429(install, source, tmp_path):
    python = install(source)
    run(tmp_path, python, "-m", "django", "startproject", "shop", ".")
    for name, text in ("settings", SETTINGS), ("urls", URLS):
        with open(tmp_path / f"shop/{name}.py", "a") as file:
            file.write(text)
    assert run(tmp_path, python, "manage.py", "shell", "-c", CALLS).stdout.endswith("200 200 429\n")

    shipped = run(tmp_path, python, "-c", FILES).stdout.split()
    for kind in "py", "lua", "html", "css", "mo":
        files = {file.relative_to(ROOT).as_posix() for file in ROOT.glob(f"drf_throttles/**/*.{kind}")}
        assert files and files < set(shipped)
    for code, extra in NEEDS.items():
        error = run(tmp_path, python, "manage.py", "shell", "-c", code, check=False).stderr
        assert f"install drf-throttles[{extra}]" in error


def test_the_optional_apps_come_with_their_migrations_templates_and_styles(install, tmp_path):
    python = install("wheel")
    run(tmp_path, python, "-m", "django", "startproject", "shop", ".")
    for name, text in ("settings", SETTINGS + CONSOLE), ("urls", URLS):
        with open(tmp_path / f"shop/{name}.py", "a") as file:
            file.write(text)
    for command in (
        ["migrate"],
        ["findstatic", "drf_throttles_console/console.css"],
        ["throttles", "block", "127.0.0.1"],
        ["throttles", "export"],
    ):
        assert "No matching" not in run(tmp_path, python, "manage.py", *command).stderr
    assert run(tmp_path, python, "manage.py", "shell", "-c", PAGES).stdout.endswith("403 200 200 200 200\n")


def test_a_users_code_passes_strict_mypy(install, tmp_path):
    python = install("wheel", "-r", ROOT / "requirements/lint.txt")
    shutil.copy(ROOT / "tests/typed_usage.py", tmp_path)
    assert "no issues" in run(tmp_path, python, "-m", "mypy", "--strict", "typed_usage.py").stdout
