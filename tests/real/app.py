"""One pod of the recorded application: `app.py frontend|backend ADDRESS DOWNSTREAM`.

Nothing is emulated. A request burns CPU, and then calls the backend or queries PostgreSQL.
"""

import hashlib
import http.client
import http.server
import queue
import random
import socket
import struct
import sys

PORT = 18080
# Rounds of PBKDF2, which lets other threads run meanwhile. They vary log-normally.
ROUNDS = {"frontend": 1_000, "backend": 12_000}
QUERY = (
    "select count(*), pg_sleep(0.005 + 0.02 * random()) from orders where customer = {}"
)

ROLE, ADDRESS, DOWNSTREAM = sys.argv[1:]
HOST, _, DOWNSTREAM_PORT = DOWNSTREAM.partition(":")


class Postgres:
    """A connection that speaks just enough of the protocol to run a query."""

    def __init__(self) -> None:
        self.socket = socket.create_connection((HOST, int(DOWNSTREAM_PORT)))
        self.replies = self.socket.makefile("rb")
        self.exchange(b"", struct.pack("!I", 3 << 16) + b"user\0postgres\0\0")

    def exchange(self, kind: bytes, body: bytes) -> None:
        self.socket.sendall(kind + struct.pack("!I", len(body) + 4) + body)
        while kind != b"Z":
            kind, length = struct.unpack("!cI", self.replies.read(5))
            reply = self.replies.read(length - 4)
            if kind == b"E":
                raise RuntimeError(reply)

    def ask(self, _request_id: str) -> None:
        self.exchange(b"Q", QUERY.format(random.randrange(500)).encode() + b"\0")


class Backend:
    """A connection to the backend, through this pod's sidecar."""

    def __init__(self) -> None:
        self.connection = http.client.HTTPConnection(
            HOST, int(DOWNSTREAM_PORT), source_address=(ADDRESS, 0)
        )

    def ask(self, request_id: str) -> None:
        headers = {
            "host": "backend.demo.svc.cluster.local:8080",
            "x-request-id": request_id,
        }
        self.connection.request("GET", "/orders", headers=headers)
        self.connection.getresponse().read()


IDLE: "queue.LifoQueue[Postgres | Backend]" = queue.LifoQueue()


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        rounds = ROUNDS[ROLE] * random.lognormvariate(0, 0.5)
        hashlib.pbkdf2_hmac("sha256", b"work", b"salt", int(rounds))
        try:
            downstream = IDLE.get_nowait()
        except queue.Empty:
            downstream = Backend() if ROLE == "frontend" else Postgres()
        downstream.ask(self.headers["x-request-id"])
        IDLE.put(downstream)
        self.wfile.write(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok")


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 256


Server((ADDRESS, PORT), Handler).serve_forever()
