"""The pages under popular themes of the admin."""

import pytest
from django.conf import settings

from .. import servers

pytestmark = pytest.mark.slow

VISIT = """
from django.contrib.auth.models import User
from django.core.management import call_command
from django.test import Client

call_command("migrate", verbosity=0)
client = Client()
client.force_login(User.objects.create_superuser("ops"), "django.contrib.auth.backends.ModelBackend")
for page in "figures/", "figures/client/?target=ops", "override/":
    html = client.get("/admin/drf_throttles_console/" + page).content.decode()
    print(html.count('class="limits-tabs"'), html.count('value="Look up"'), html.count("is False: nothing"), sep="")
"""


@pytest.mark.parametrize("theme", ["unfold", "jazzmin"])
def test_the_tabs_the_search_and_the_notice_show(theme):
    project = servers.Project(INSTALLED_APPS=[theme, *settings.INSTALLED_APPS], DRF_THROTTLES={"ENABLED": False})
    try:
        assert project.manage("shell", "-v0", "-c", VISIT).stdout.split() == ["111", "111", "101"]
    finally:
        project.__exit__()
