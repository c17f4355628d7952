"""Which names share a count, held against what MariaDB takes for one name."""

import json
import string
import subprocess
import sys
from contextlib import closing

import pymysql
import pytest

from drf_throttles.login.names import fold, name_of

from . import servers
from .stores.test_databases import mariadb  # noqa: F401

PLAIN = string.ascii_lowercase + string.digits + "@.+-_"


@pytest.fixture
def server(request):
    return request.getfixturevalue("mariadb")


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("dana", "da\u0301na"),
        ("dana", "\u200b" * 5000 + "da" + "\x01\u0301" * 5000 + "na"),
        ("dana", " \u200b" * 5000 + "dana"),
        ("dana", "da" + "".join(map(chr, range(0x40000, 0x42000))) + "na"),
        ("kirk", "k\u0131rk"),
        ("soren", "SØREN"),
        ("lukasz", "Łukasz"),
        ("strasse", "straße"),
        ("strase", "straße"),
        ("さくら", "サクラ"),
    ],
    ids=lambda name: ascii(name[:8]),
)
def test_names_that_share_a_count(name, other):
    assert set(name_of(name).accounts) <= set(name_of(other).accounts)


@pytest.mark.parametrize("pair", [("jess", "jes"), ("da na", "dana"), ("राम", "रोमी"), ("李", "王"), ("민수", "민서")])
def test_names_that_do_not(pair):
    assert set(name_of(pair[0]).accounts).isdisjoint(name_of(pair[1]).accounts)


@pytest.mark.parametrize("name", [string.printable[:95], "Дана", "민수"])
def test_a_name_with_nothing_to_fold_keeps_its_released_key(name):
    assert not name_of(name).is_folded


@pytest.mark.parametrize(
    ("collation", "most"),
    [("general_ci", 0), ("unicode_ci", 20), ("uca1400_ai_ci", 80 if sys.version_info >= (3, 11) else 102)],
)
def test_every_character_against_the_collation(server, collation, most):
    """None that it ignores is left. Of those that it reads as plain text, only a few rare signs are."""
    character = "CONVERT(CHAR(seq USING utf32) USING utf8mb4)"
    query = f"SELECT seq, WEIGHT_STRING({character} COLLATE utf8mb4_{collation}) FROM seq_0_to_131071"
    login = {"user": "test", "password": server.settings["PASSWORD"], "database": "app"}
    with closing(pymysql.connect(host=servers.HOST, port=server.port, **login)) as db, db.cursor() as cursor:
        cursor.execute(f"{query} WHERE seq NOT BETWEEN 55296 AND 57343")
        weights = {chr(code): weight for code, weight in cursor.fetchall()}
    letters = {weights[letter]: letter for letter in PLAIN}
    left = {}
    for character, weight in weights.items():
        parts = [letters.get(weight[at : at + 2]) for at in range(0, len(weight), 2)]
        if all(parts) and character != "ß" and fold(f"x{character}x") != f"x{''.join(parts)}x":
            left[character] = "".join(parts)
    assert "" not in left.values()
    assert [character for character in left if character < "\u0180"] == []
    assert len(left) <= most, left


def test_dj_rest_auth_and_django_axes_on_mariadb(server):
    by_unicode = {"dana": ["dána", "da\u200bna", "d\x01ana"], "strasse": ["straße"]}
    stories = {
        "general_ci": {"dana": ["dána", "DÄNA"], "kris": ["kr\u0131s", "kriß"]},
        "unicode_ci": by_unicode,
        "uca1400_ai_ci": {**by_unicode, "lo": ["łø"]},
    }
    command = [sys.executable, "-m", "tests.mariadb_project", json.dumps(server.settings), json.dumps(stories)]
    done = subprocess.run(command, cwd=servers.ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {
        "second factor": ["drf_throttles.login.LoginGuard", "maya"],
        **{
            collation: {name: dict.fromkeys(others, 429) for name, others in names.items()}
            for collation, names in stories.items()
        },
        "axes": [200] * 6 + [400] * 5 + [429],
    }
