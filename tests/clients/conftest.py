import pytest

from ..remote_api import serving


@pytest.fixture
def server():
    with serving() as server:
        yield server
