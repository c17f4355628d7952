"""Which names are one account. A database may find `dana` for `dána`, so the two must share a count."""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from django.contrib.auth import get_backends

from ..stores.base import digest

MAX_NAME = 1024  # characters that are compared; normalising a longer name is slow

_IGNORED_CATEGORIES = ("Cc", "Cf", "Mc", "Me", "Mn")  # control characters, invisible ones and accents
# What collations ignore besides: the dot of ŀ, and fillers and marks of Arabic, N'Ko, Samaritan, Mongolian and Vedic.
_IGNORED = "\u00b7\u0640\u06de\u07fa\u0824\u0828\u180a\u1cd3\u1cf2\u1cf3\ufe73"
_LETTERS = {"æ": "ae", "œ": "oe", "ð": "d"}
_LETTERS |= zip("\ua79b\ua7c1\ua79d\ua79f\ua7c3\ua7d9", "aaouws", strict=True)  # Volapük and medieval forms
# The words in a letter's Unicode name that set it apart from the plain letter: ø is "O WITH STROKE".
_DECORATION = re.compile(
    r"^(COMBINING|NEGATIVE \w+) (?=LATIN)| (WITH .*|BELOW|CEDILLA|ROTUNDA)$"
    r"|(?<=LETTER) (DOTLESS|SMALL(?! CAPITAL)|FINAL|INSULAR)"
)


class Name(NamedTuple):
    """One name, as digests."""

    spelling: str  # tells apart all but letter case. Exemptions, rates and known addresses go by this
    accounts: tuple[str, ...]  # what counts and blocks go by. A name with ß has two, and any other has one

    @property
    def is_folded(self) -> bool:
        """Whether it is counted under another spelling than its own."""
        return self.spelling not in self.accounts


def name_of(text: str) -> Name:
    # To some collations ß is "ss", and to others it is "s".
    readings = [text, text.replace("ß", "s")] if "ß" in text else [text]
    return Name(spelling_of(text), tuple(dict.fromkeys(digest(fold(reading)) for reading in readings)))


def names_of(who: object) -> list[Name]:
    """A name as typed, or else each name that a user may log in by."""
    if not hasattr(who, "get_username"):
        return [name_of(str(who))]
    fields = [keyword for backend in get_backends() for keyword in getattr(backend, "name_keywords", ())]
    fields += [getattr(who, "EMAIL_FIELD", "email")]
    values = [who.get_username(), *(getattr(who, field, None) for field in fields)]
    return list(dict.fromkeys(name_of(str(value)) for value in values if value and not callable(value)))


def accounts_of(who: object) -> list[str]:
    """The identities that a block on this name or user must cover."""
    return list(dict.fromkeys(account for name in names_of(who) for account in name.accounts))


def spelling_of(who: object) -> str:
    """One digest for a name in any letter case. It is a stored format, and for plain ASCII it is also the account."""
    name = str(who.get_username() if hasattr(who, "get_username") else who).strip()[:MAX_NAME]
    return digest(unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()).strip())


def fold(name: str) -> str:
    """The name without what databases ignore. It is cut afterwards, so that padding cannot push the letters out."""
    folded = ""
    for start in range(0, len(name), MAX_NAME):  # in pieces, since a client may send megabytes
        piece = name[start : start + MAX_NAME]
        # Characters that this Python does not know are dropped here. They are so many that they would flood the cache.
        table = {ord(each): "" if unicodedata.category(each) == "Cn" else _fold_character(each) for each in set(piece)}
        folded = (folded + piece.translate(table)).lstrip()
        if len(folded) >= MAX_NAME:
            break
    return unicodedata.normalize("NFC", folded[:MAX_NAME]).strip()


@lru_cache(maxsize=4096)
def _fold_character(character: str) -> str:
    parts = "".join(map(_plain, unicodedata.normalize("NFKD", character)))
    if parts.isspace() and not character.isspace():  # an accent by itself comes apart into a space and the accent
        return ""
    return "".join(map(_plain, parts.casefold()))


def _plain(character: str) -> str:
    """A letter without its decoration, a numeral in ASCII digits, or nothing."""
    title = unicodedata.name(character, "")
    with suppress(KeyError):  # no plain letter has that name
        character = unicodedata.lookup(_DECORATION.sub("", title).replace("KATAKANA", "HIRAGANA"))
    category = unicodedata.category(character)
    is_vowel = "VOWEL SIGN" in title and character >= "\u0900"  # in the scripts of India and beyond, these are letters
    if character in _IGNORED or (category in _IGNORED_CATEGORIES and not is_vowel):
        return ""
    if category.startswith("N"):
        return f"{unicodedata.numeric(character, 0):g}"
    return _LETTERS.get(character, character)
