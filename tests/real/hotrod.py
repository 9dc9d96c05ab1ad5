#!/usr/bin/env python3
"""Records Jaeger's HotROD at three loads: `tests/real/hotrod.py HOTROD FOLDER [SECONDS]`.

Its database is behind one lock, here for 30 ms a query. Build it from the module in
tests/bed/jaeger, as github.com/jaegertracing/jaeger/examples/hotrod.
"""

import asyncio
import gzip
import http.server
import os
import random
import subprocess
import sys
import threading
import time
from pathlib import Path

from record import WARM_UP, await_port, load

HOST, PORT = "127.0.7.20", 8080
RATES = (10, 18, 26)
EXPORTS: list[bytes] = []


class Receiver(http.server.BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        EXPORTS.append(self.rfile.read(int(self.headers["content-length"])))
        self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")


async def dispatch() -> None:
    reader, writer = await asyncio.open_connection(HOST, PORT)
    writer.write(b"GET /dispatch?customer=123 HTTP/1.0\r\n\r\n")
    await reader.read()
    writer.close()


def main(hotrod: str, folder: Path, seconds: float) -> None:
    random.seed(1)
    receiver = http.server.ThreadingHTTPServer((HOST, 0), Receiver)
    threading.Thread(target=receiver.serve_forever, daemon=True).start()
    exporter = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://{HOST}:{receiver.server_port}"}
    services = ("customer", "driver", "frontend", "route")
    flags = [f"--{service}-service-hostname={HOST}" for service in services]
    # Real-time priority, which the child inherits, keeps other work from disturbing either.
    os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(10))
    command = [hotrod, "all", "-D", "30ms", "-W", "1000", *flags]
    child = subprocess.Popen(command, env=exporter, stderr=subprocess.DEVNULL)
    try:
        await_port(HOST, PORT)
        asyncio.run(load(dispatch, RATES[0], WARM_UP))
        time.sleep(1.5)
        for rate in RATES:
            EXPORTS.clear()
            asyncio.run(load(dispatch, rate, seconds))
            time.sleep(1.5)
            # Protobuf messages that follow one another are one message.
            (folder / f"hotrod-{rate}.binpb.gz").write_bytes(
                gzip.compress(b"".join(EXPORTS), 1)
            )
    finally:
        child.terminate()
        child.wait()


if __name__ == "__main__":
    main(
        sys.argv[1],
        Path(sys.argv[2]),
        float(sys.argv[3]) if len(sys.argv) > 3 else 55.0,
    )
