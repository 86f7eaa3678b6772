"""A real server: how soon a record arrives, and whether a long run slows or grows."""

import json
import shutil
import time

import numpy as np
import psutil

import rtreg
from benchmarks.runs import SIZES, there_and_back, timing_run
from rtreg.geometry.grid import Grid
from rtreg.quality.tracker import Tracker
from rtreg.register.settings import Settings
from tests.servers import Server

LATENCY_VOLUMES = 500
LONG_RUN_TR_S = 0.03
PAUSE_S = 0.04  # between volumes, as a scanner leaves; caches go cold meanwhile


def connect(server, volumes, affine, shm=False):
    shape, dtype = volumes.shape[:3], volumes.dtype
    return rtreg.Client(server.endpoint, shape=shape, affine=affine, tr_s=1, dtype=dtype, shm=shm)


def latencies_ms(server, volumes, affine, shm):
    """Each volume's time to a WebSocket client, and between them the same fit in this process."""
    tracker = Tracker(Grid.checked(volumes.shape[:3], affine), Settings())
    tracker.use_reference(volumes[..., 0])
    live, bare = [], []
    with server.stream() as socket, connect(server, volumes, affine, shm) as client:
        for index, source in enumerate(there_and_back(volumes, LATENCY_VOLUMES)):
            client.send_volume(volumes[..., source])
            # Over TCP the bytes have only been handed to ZeroMQ by now, so sending counts too.
            began = time.perf_counter()
            record = json.loads(socket.recv(timeout=30))
            live.append(time.perf_counter() - began)
            assert (record["index"], record["status"]) == (index, "ok")
            time.sleep(PAUSE_S / 2)
            began = time.perf_counter()
            tracker.measure(index, volumes[..., source])
            bare.append(time.perf_counter() - began)
            time.sleep(PAUSE_S / 2)
    return 1000 * np.array(live), 1000 * np.array(bare)


def latency(folder, results):
    rows = []
    for size in SIZES:
        for route, shm in (("TCP", False), ("shared memory", True)):
            with Server(folder / "latency") as server:
                live, bare = latencies_ms(server, *timing_run(size), shm)
            shutil.rmtree(folder / "latency")
            figures = np.median(bare), np.median(live), np.percentile(live, 99)
            first = ", ".join(f"{ms:.0f}" for ms in live[:3])
            rows.append([size, route, *(f"{ms:.1f}" for ms in figures), first])
    head = ["Size", "Route", "Bare fit", "Median", "99th percentile", "First three"]
    yield "From sender to WebSocket client: ms", head, rows


def long_run(folder, results):
    """5,000 volumes at a pace that the disk can keep, then 1,500 flat out."""
    volumes, affine = timing_run("104×104×72")
    order, rows = there_and_back(volumes, 6500), []
    with Server(folder / "long") as server, connect(server, volumes, affine) as client:
        process = psutil.Process(server.process.pid)
        for first, stop in [*((n, n + 500) for n in range(0, 5000, 500)), (5000, 6500)]:
            paced, times, peak = stop <= 5000, [], 0
            for index in range(first, stop):
                began = time.perf_counter()
                client.send_volume(volumes[..., order[index]])
                assert not paced or client.motion(index).status == "ok"
                times.append(1000 * (time.perf_counter() - began))
                peak = max(peak, process.memory_info().rss)
                if paced:
                    time.sleep(max(LONG_RUN_TR_S - times[-1] / 1000, 0))
            if first in (0, 500, 2000, 4500, 5000):
                ms = f"{np.median(times):.1f}" if paced else f"{np.mean(times):.1f}, flat out"
                rows.append([f"{first + 1} to {stop}", ms, f"{peak / 1e6:.0f}"])
    shutil.rmtree(folder / "long")
    head = ["Volumes", "ms per volume", "Peak resident memory, MB"]
    yield "A long run of 104×104×72", head, rows
