import pytest
from django.core.cache import cache
from rest_framework import throttling as drf

import drf_throttles as ours


@pytest.fixture(params=[drf, ours], ids=["drf", "ours"])
def lib(request):
    return request.param


@pytest.fixture(params=["locmem", "redis"])
def on_store(request, use_store):
    use_store(request.param)
    cache.clear()
