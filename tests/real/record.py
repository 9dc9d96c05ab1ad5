#!/usr/bin/env python3
"""Records a real application behind real Envoy, at several loads and splits.

    tests/real/record.py ENVOY FOLDER [SECONDS]

A frontend calls three backends, which burn CPU under a cgroup quota and query PostgreSQL. It needs
root, for the cgroups, and Debian's `postgresql`. Everything runs on loopback and is removed again.
"""

import asyncio
import contextlib
import gzip
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Coroutine, Iterator
from pathlib import Path
from typing import Any

FRONTEND, SERVICE, CLIENT, DATABASE = (f"127.0.7.{host}" for host in (10, 100, 9, 50))
BACKENDS = {"a": "127.0.7.11", "b": "127.0.7.12", "c": "127.0.7.13"}
QUOTA = 0.25
# The share of all backends' quota that the load needs, and the weights.
WINDOWS = {
    "calm": (0.35, (34, 33, 33)),
    "leaning": (0.35, (60, 20, 20)),
    "busy": (0.55, (34, 33, 33)),
    "hot-zone": (0.45, (56, 22, 22)),
    "full": (0.75, (34, 33, 33)),
}
WARM_UP = 2.0
ISTIO_FORMAT = (
    '[%START_TIME%] "%REQ(:METHOD)% %REQ(:PATH)% %PROTOCOL%" %RESPONSE_CODE% %RESPONSE_FLAGS% '
    '%RESPONSE_CODE_DETAILS% - "-" %BYTES_RECEIVED% %BYTES_SENT% %DURATION% '
    '%RESP(X-ENVOY-UPSTREAM-SERVICE-TIME)% "-" "-" "%REQ(X-REQUEST-ID)%" "%REQ(:AUTHORITY)%" '
    '"%UPSTREAM_HOST%" {} %UPSTREAM_LOCAL_ADDRESS% %DOWNSTREAM_LOCAL_ADDRESS% '
    "%DOWNSTREAM_REMOTE_ADDRESS% - default\n"
)
ENVOY_TYPES = "type.googleapis.com/envoy.extensions."

Json = dict[str, Any]


@contextlib.contextmanager
def cgroup(path: Path, cores: float | None = None) -> Iterator[Path]:
    """A new cgroup with a quota of `cores`, or else with precedence over all other work."""
    path.mkdir()
    try:
        if (path / "cpu.shares").exists():
            setting = (
                ("cpu.cfs_quota_us", int(cores * 1e5))
                if cores
                else ("cpu.shares", 262_144)
            )
            (path / setting[0]).write_text(str(setting[1]))
        elif cores:
            (path / "cpu.max").write_text(f"{int(cores * 1e5)} 100000")
        else:
            (path / "cpu.weight").write_text("10000")
            (path / "cgroup.subtree_control").write_text("+cpu")
        yield path
    finally:
        path.rmdir()


@contextlib.contextmanager
def process(group: Path, *command: object) -> Iterator[int]:
    """Runs `command` in a cgroup, and yields its process id."""
    join = f'echo $$ > {group}/cgroup.procs && exec "$@"'
    child = subprocess.Popen(["sh", "-c", join, "-", *map(str, command)], cwd="/")
    try:
        yield child.pid
    finally:
        child.terminate()
        child.wait()


def await_port(host: str, port: int) -> None:
    for _ in range(600):
        with contextlib.suppress(OSError), socket.create_connection((host, port)):
            return
        time.sleep(0.1)
    raise TimeoutError(f"nothing listens on {host}:{port}")


@contextlib.contextmanager
def database(group: Path, folder: Path) -> Iterator[None]:
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    folder.mkdir()
    shutil.chown(folder, "postgres")
    as_postgres = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
    initdb = [
        *as_postgres,
        f"{programs}/initdb",
        "--no-sync",
        "-A",
        "trust",
        str(folder),
    ]
    subprocess.run(initdb, check=True, stdout=subprocess.DEVNULL, cwd="/")
    with process(group, *as_postgres, programs / "postgres", "-D", folder, "-h", DATABASE,
                 "-p", 15432, "-k", folder, "-N", 300):  # fmt: skip
        await_port(DATABASE, 15432)
        time.sleep(1)
        table = "create table orders as select n % 500 customer from generate_series(1, 5000) n"
        psql = [
            "psql",
            "-q",
            "-h",
            DATABASE,
            "-p",
            "15432",
            "-U",
            "postgres",
            "-c",
            table,
        ]
        subprocess.run(psql, check=True)
        yield


def address(host: str, port: int) -> Json:
    return {"socket_address": {"address": host, "port_value": port}}


def listener(host: str, cluster: str, log: Path) -> Json:
    access_log = {
        "@type": ENVOY_TYPES + "access_loggers.file.v3.FileAccessLog",
        "path": str(log),
        "log_format": {
            "text_format_source": {"inline_string": ISTIO_FORMAT.format(cluster)}
        },
    }
    route = {"match": {"prefix": "/"}, "route": {"cluster": host}}
    router = {"@type": ENVOY_TYPES + "filters.http.router.v3.Router"}
    manager = {
        "@type": ENVOY_TYPES
        + "filters.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": host,
        "access_log": [{"name": "log", "typed_config": access_log}],
        "route_config": {
            "virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]
        },
        "http_filters": [{"name": "router", "typed_config": router}],
    }
    chain = {"filters": [{"name": "http", "typed_config": manager}]}
    return {"address": address(host, 8080), "filter_chains": [chain]}


def cluster(name: str, source: str, port: int, weights: dict[str, int]) -> Json:
    localities = [
        {
            "locality": {"zone": host},
            "load_balancing_weight": weight,
            "lb_endpoints": [{"endpoint": {"address": address(host, port)}}],
        }
        for host, weight in weights.items()
    ]
    return {
        "name": name,
        "common_lb_config": {"locality_weighted_lb_config": {}},
        "upstream_bind_config": {
            "source_address": {"address": source, "port_value": 0}
        },
        "load_assignment": {"cluster_name": name, "endpoints": localities},
    }


def sidecars(weights: tuple[int, ...], log: Path) -> Json:
    """One Envoy that holds the listeners of every pod's sidecar."""
    pods = [FRONTEND, *BACKENDS.values()]
    listeners = [listener(pod, "inbound|8080||", log) for pod in pods]
    clusters = [cluster(pod, "127.0.0.6", 18080, {pod: 1}) for pod in pods]
    listeners.append(
        listener(SERVICE, "outbound|8080||backend.demo.svc.cluster.local", log)
    )
    clusters.append(
        cluster(SERVICE, FRONTEND, 8080, dict(zip(BACKENDS.values(), weights)))
    )
    return {"static_resources": {"listeners": listeners, "clusters": clusters}}


async def visit() -> None:
    reader, writer = await asyncio.open_connection(
        FRONTEND, 8080, local_addr=(CLIENT, 0)
    )
    writer.write(
        b"GET / HTTP/1.1\r\nhost: frontend.demo.svc.cluster.local:8080\r\n\r\n"
    )
    await reader.readuntil(b"\r\n\r\n")
    writer.close()


async def load(
    request: Callable[[], Coroutine[Any, Any, None]], rate: float, seconds: float
) -> int:
    """Sends Poisson arrivals that wait for no reply, and returns how many."""
    due, requests = time.monotonic(), []
    end = due + seconds
    while (due := due + random.expovariate(rate)) < end:
        await asyncio.sleep(due - time.monotonic())
        requests.append(asyncio.create_task(request()))
    await asyncio.gather(*requests)
    return len(requests)


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def main(envoy: str, folder: Path, seconds: float) -> None:
    random.seed(1)
    mounts = Path("/sys/fs/cgroup")
    root = mounts / "cpu" if (mounts / "cpu").is_dir() else mounts
    app = [sys.executable, Path(__file__).resolve().with_name("app.py")]
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        scratch.chmod(0o755)
        parent = stack.enter_context(cgroup(root / f"fluidlb-record-{os.getpid()}"))
        rest = stack.enter_context(cgroup(parent / "rest", 2.0))
        stack.enter_context(database(rest, scratch / "data"))
        pids = {}
        for zone, host in BACKENDS.items():
            group = stack.enter_context(cgroup(parent / zone, QUOTA))
            pids[zone] = stack.enter_context(
                process(group, *app, "backend", host, f"{DATABASE}:15432")
            )
        for host in BACKENDS.values():
            await_port(host, 18080)
        # The load is sent from this process, which must leave its cgroup before that is removed.
        os.nice(-20 - os.nice(0))
        (rest / "cgroup.procs").write_text(str(os.getpid()))
        stack.callback((root / "cgroup.procs").write_text, str(os.getpid()))

        def window(
            rate: float, weights: tuple[int, ...], seconds: float
        ) -> tuple[bytes, Json]:
            log, config = scratch / "access.log", scratch / "envoy.json"
            log.unlink(missing_ok=True)
            config.write_text(json.dumps(sidecars(weights, log)))
            flags = ["--concurrency", 1, "--disable-hot-restart", "-l", "error"]
            with (
                process(
                    rest, envoy, "-c", config, *flags, "--file-flush-interval-msec", 200
                ),
                process(rest, *app, "frontend", FRONTEND, f"{SERVICE}:8080"),
            ):
                await_port(FRONTEND, 18080)
                await_port(FRONTEND, 8080)
                early = asyncio.run(load(visit, rate, WARM_UP))
                before = {zone: cpu_seconds(pid) for zone, pid in pids.items()}
                count = asyncio.run(load(visit, rate, seconds))
                used = {
                    zone: cpu_seconds(pid) - before[zone] for zone, pid in pids.items()
                }
                time.sleep(0.5)
            lines = sorted(log.read_bytes().splitlines(keepends=True))[3 * early :]
            cores = {zone: round(cpu / seconds, 4) for zone, cpu in used.items()}
            return b"".join(lines), {
                "rate": count / seconds,
                "weights": weights,
                "cores": cores,
            }

        _, trial = window(30, (34, 33, 33), 5)
        capacity = len(BACKENDS) * QUOTA * trial["rate"] / sum(trial["cores"].values())
        truth = {}
        for name, (busy, weights) in WINDOWS.items():
            log, truth[name] = window(busy * capacity, weights, seconds)
            (folder / f"{name}.log.gz").write_bytes(gzip.compress(log, mtime=0))
            print(name, truth[name], flush=True)
        (folder / "windows.json").write_text(json.dumps(truth, indent=1) + "\n")


if __name__ == "__main__":
    main(
        sys.argv[1],
        Path(sys.argv[2]),
        float(sys.argv[3]) if len(sys.argv) > 3 else 45.0,
    )
