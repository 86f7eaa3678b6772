"""General affine maps beside scipy, on waves that are known exactly."""

import time
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from rtreg import move
from rtreg.resample.resampler import NO_LIMITS
from rtreg.resample.route import best_route
from rtreg.resample.sweeps import Sweeper
from rtreg.resample.team import Team
from rtreg.resample.view import blank_unseen
from tests.waves import centred, depth, waves

SIZES = 128, 256
ORDERS = {"nearest": 0, "linear": 1, "cubic": 3, "quintic": 5}
HOW = {"nearest": "a gather", "linear": "a gather"}
STRETCH = np.array([[1.1, 0.08, -0.05], [0, 0.92, 0.1], [0, 0, 1.05]])
TURNS_DEG = (10, -14, 17), (40, 35, 45)
MARGIN = 12  # voxels. Nearer to a face, the error shows how each program pads


def timed(work):
    """The best CPU time in ms, of as many as five calls that fit in a second, and the result."""
    rounds = []
    while len(rounds) < 5 and sum(rounds) < 1:
        began = time.process_time()
        result = work()
        rounds.append(time.process_time() - began)
    return 1000 * min(rounds), result


def linear_by_shears(volume, matrix):
    """What `move` does not do, because of the error that this row shows."""
    out = np.empty_like(volume)
    Sweeper(Team()).run(best_route(matrix, out.shape, out.shape, 1), volume, out, NO_LIMITS)
    blank_unseen(out, matrix, out.shape)
    return out


def rows_for(size, turn_deg):
    shape = (size,) * 3
    turn = Rotation.from_euler("xyz", turn_deg, degrees=True).as_matrix()
    matrix = centred(turn @ STRETCH, shape, shape)
    volume, truth = waves(np.eye(4), shape), waves(matrix, shape)
    in_c_order, inner = np.ascontiguousarray(volume), depth(matrix, shape, shape) > MARGIN

    def error(found):
        return f"{np.sqrt(np.mean((found - truth)[inner] ** 2)):.1e}"

    for interp, order in ORDERS.items():
        if order > 3 and size > min(SIZES):
            continue
        peer_ms, peer = timed(partial(ndimage.affine_transform, in_c_order, matrix, order=order))
        ours = partial(move, affine=np.eye(4), matrix=np.linalg.inv(matrix), interp=interp)
        ms, found = timed(partial(ours, volume))
        c_ms = timed(partial(ours, in_c_order))[0]
        ratios = f"{peer_ms / ms:.1f}", f"{peer_ms / c_ms:.1f}"
        how = HOW.get(interp, "shears")
        yield [f"{size}³", interp, how, f"{ms:.1f}", *ratios, error(found), error(peer)]
        if interp == "linear":
            ms, found = timed(partial(linear_by_shears, volume, matrix))
            figures = f"{ms:.1f}", f"{peer_ms / ms:.1f}", "–", error(found), error(peer)
            yield [f"{size}³", interp, "shears alone, not `move`", *figures]


def affine(folder, results):
    head = ["Volume", "Order", "Made by", "ms", "× as fast as scipy", "The same, from C order"]
    head += ["RMS error", "scipy's"]
    for turn_deg in TURNS_DEG:
        rows = [row for size in SIZES for row in rows_for(size, turn_deg)]
        title = f"`rtreg.move` of float32 on one thread: scales, skews and turns of {turn_deg}°"
        yield title, head, rows
