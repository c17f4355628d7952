"""What the example project gets on top when these tests serve it: its URLconf, and a middleware."""

import os

from config.urls import urlpatterns
from django.contrib.staticfiles.views import serve
from django.urls import path

from drf_throttles.console.live import console

urlpatterns = [*urlpatterns, path("static/<path:path>", serve, {"insecure": True})]

console._sharing._every = 0.5


def middleware(get_response):
    def strict_and_signed(request):
        response = get_response(request)
        response["Content-Security-Policy"] = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'"
        response["X-Worker"] = os.getpid()
        return response

    return strict_and_signed
