import pytest
from django.contrib.auth.models import User

from drf_throttles.conf import get_settings
from drf_throttles.console.live import console


@pytest.fixture(autouse=True)
def console_hook():
    """Unlike the suite's own fixture of this name, this one leaves the console on."""
    get_settings.cache_clear()
    console.tally.take(), console.notebook.take()


@pytest.fixture
def alice(db):
    return User.objects.create_user("alice", password="right")


@pytest.fixture
def bob(db):
    return User.objects.create_user("bob")
