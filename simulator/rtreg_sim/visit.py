"""The visit that `rtreg demo` shows."""

from rtreg.client import Client
from rtreg_sim.delivery import Faults
from rtreg_sim.replay import play
from rtreg_sim.run import simulate
from rtreg_sim.scan import Scan

_RUNS = {
    "Demo 1: a few nods": "nods",
    "Demo 2: a restless child": "restless",
    "Demo 3: settling anew": "reposition",
}


def scan_visit(endpoint: str) -> None:
    for name, motion in _RUNS.items():
        scan = Scan(motion=motion, volumes=180, tr_s=0.8, tilt_deg=-12, coil_percent=30)
        run = simulate(scan)
        with Client(
            endpoint,
            shape=run.shape,
            affine=run.affine,
            tr_s=run.tr_s,
            dtype="int16",
            slice_times_s=list(run.slice_times_s),
            name=name,
        ) as client:
            for _ in play(client, run.volume, len(run), run.tr_s, None, 1.0, Faults()):
                pass
