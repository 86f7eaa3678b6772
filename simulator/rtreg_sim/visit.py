"""The visit that `rtreg demo` shows."""

from dataclasses import replace

from rtreg.client import Client
from rtreg_sim.delivery import Faults
from rtreg_sim.replay import play
from rtreg_sim.run import simulate
from rtreg_sim.scan import Scan

_RUNS = {
    "Demo 1: a visual task": Scan(motion="nods", activation_percent=4, block_s=12),
    "Demo 2: a restless child": Scan(motion="restless"),
    "Demo 3: spikes, and settling anew": Scan(motion="reposition", spike_every=45),
}


def scan_visit(endpoint: str) -> None:
    for name, head in _RUNS.items():
        scan = replace(head, volumes=180, tr_s=0.8, tilt_deg=-12, coil_percent=30, bright_volumes=2)
        run = simulate(scan)
        with Client(
            endpoint,
            shape=run.shape,
            affine=run.affine,
            tr_s=run.tr_s,
            dtype="int16",
            slice_times_s=list(run.slice_times_s),
            name=name,
            planned_volumes=len(run),
            blocks_s=(scan.block_s, scan.block_s) if scan.activation_percent else None,
        ) as client:
            for _ in play(client, run.volume, len(run), run.tr_s, None, 1.0, Faults()):
                pass
