"""Translating what a client can see, also where "drf_throttles" is not in INSTALLED_APPS."""

from __future__ import annotations

from functools import lru_cache
from gettext import NullTranslations, translation
from pathlib import Path

from django.utils import translation as django
from django.utils.functional import lazy


def gettext(message: str) -> str:
    """The project's own translation, if it has one, else ours."""
    translated, language = django.gettext(message), django.get_language()
    return _catalogue(language).gettext(message) if translated == message and language else translated


gettext_lazy = lazy(gettext, str)


@lru_cache(maxsize=128)
def _catalogue(language: str) -> NullTranslations:
    return translation("django", Path(__file__).parent.parent / "locale", [django.to_locale(language)], fallback=True)
