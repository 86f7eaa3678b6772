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
    volumes, affine = timing_run("104×104×72")
    rows = []
    with Server(folder / "long") as server, connect(server, volumes, affine) as client:
        process, began, peak = psutil.Process(server.process.pid), time.perf_counter(), 0
        for index, source in enumerate(there_and_back(volumes, 5000)):
            client.send_volume(volumes[..., source])
            peak = max(peak, process.memory_info().rss)
            if (index + 1) % 500 == 0:
                assert client.motion(index).status == "ok"
                ms = (time.perf_counter() - began) * 1000 / 500
                if index + 1 in (500, 1000, 2500, 5000):
                    rows.append([f"{index - 498} to {index + 1}", f"{ms:.1f}", f"{peak / 1e6:.0f}"])
                began, peak = time.perf_counter(), 0
    shutil.rmtree(folder / "long")
    head = ["Volumes", "ms per volume", "Peak resident memory, MB"]
    yield "A long run of 104×104×72, flat out over TCP", head, rows
