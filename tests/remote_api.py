"""A local stand-in for a remote API. It logs arrival times, and answers as the query string says."""

import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from .servers import HOST


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.arrivals.append(time.monotonic())
        query = dict(parse_qsl(urlsplit(self.path).query))
        hops = int(query.pop("hops", 0))
        self.send_response(302 if hops else int(query.pop("status", 200)))
        for name, value in {**query, "Location": f"/?hops={hops - 1}", "Content-Length": "0"}.items():
            self.send_header(name, value)
        self.end_headers()

    do_POST = do_DELETE = do_GET

    def log_message(self, *args):
        pass


@contextmanager
def serving(context=None):
    with ThreadingHTTPServer((HOST, 0), Handler) as server:
        if context:
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.arrivals, server.url = [], f"http{'s' if context else ''}://{HOST}:{server.server_port}/"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.shutdown()
