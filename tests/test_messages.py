"""Every message that a client can see is in each compiled catalogue."""

import gettext
import re

import pytest

from .servers import ROOT

PACKAGE = ROOT / "drf_throttles"


@pytest.mark.parametrize("language", ["de", "es", "fr"])
def test_each_message_is_translated(language):
    source = "".join(file.read_text("utf-8") for file in PACKAGE.rglob("*.py"))
    messages = re.findall(r'gettext(?:_lazy)?\(\s*"(.*?)"', source)
    catalogue = gettext.translation("django", PACKAGE / "locale", [language])
    assert messages and [message for message in messages if catalogue.gettext(message) == message] == []
