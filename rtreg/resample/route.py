"""Lays a chain of passes over memory, and chooses the chain that does best.

Steps that stay within one set of planes make a sweep. A sweep takes a few planes through all its
steps at once, so only it, and not each step, costs a trip through main memory.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from rtreg.geometry.grid import Floats, Shape
from rtreg.resample.factors import Chain, Pass, candidates, is_whole

Box = tuple[range, ...]
Kind = Literal["shear", "resize", "transpose"]
# Times for a voxel, relative to one another.
_COSTS = {"shear": 1.0, "resize": 0.3, "transpose": 0.5}
_TAP_COST = 0.06
_SWEEP_COST = 2.0
_ROW_COST = 24  # starting a row, in voxels


class Step(NamedTuple):
    kind: Kind
    serves: Pass
    """The pass that it makes, or prepares."""
    along: int
    """The axis that is contiguous in what it writes."""
    box: Box
    """What it writes."""
    order: int = 0

    @property
    def cost(self) -> float:
        each = _COSTS[self.kind] + (_TAP_COST * self.order if self.kind == "resize" else 0)
        return each * voxels(self.box) * (1 + _ROW_COST / len(self.box[self.along]))


class Sweep(NamedTuple):
    across: int
    """The axis that numbers its planes."""
    steps: list[Step]


class Route(NamedTuple):
    chain: Chain
    crop: Box
    """What is read of the source."""
    sweeps: list[Sweep]

    @property
    def largest(self) -> int:
        """The most voxels that a step writes."""
        return max(voxels(step.box) for sweep in self.sweeps for step in sweep.steps)

    @property
    def cost(self) -> float:
        return sum(
            _SWEEP_COST * voxels(sweep.steps[-1].box) + sum(step.cost for step in sweep.steps)
            for sweep in self.sweeps
        )


def voxels(box: Box) -> int:
    return math.prod(map(len, box))


def best_route(matrix: Floats, source: Shape, out: Shape, order: int) -> Route:
    """The quickest of those that keep the detail."""
    chains = candidates(matrix, np.array(out) / 2)
    axes = sum(not is_whole(row) for row in matrix[:3])
    faithful = [chain for chain in chains if chain.is_faithful(order, axes)]
    chains = faithful or [min(chains, key=lambda chain: chain.loss(order))]
    return min((route(chain, source, out, order) for chain in chains), key=lambda each: each.cost)


def route(chain: Chain, source: Shape, out: Shape, order: int) -> Route:
    """From a source to an output that are both contiguous along their first axes."""
    passes = chain.passes
    orders = chain.orders(order)
    boxes = _boxes(passes, orders, source, tuple(range(out[axis]) for axis in chain.pivot))
    sweeps: list[Sweep] = []
    along, final = 0, chain.pivot.index(0)

    def add(step: Step, *axes: int) -> None:
        if not sweeps or sweeps[-1].across in axes:
            sweeps.append(Sweep(3 - sum(axes), []))
        sweeps[-1].steps.append(step)

    for number, each in enumerate(passes):
        axis, later = each.axis, passes[number + 1 :]
        shears = any(each.slopes) or (each.scale == 1 and axis == along)
        if shears != (axis == along):
            # A resize needs any other axis contiguous, so take the one that is wanted next.
            wanted = [*(p.axis for p in later if any(p.slopes)), final, (axis + 1) % 3]
            to = axis if shears else next(n for n in wanted if n != axis)
            add(Step("transpose", each, to, boxes[number]), along, to)
            along = to
        step = Step("shear" if shears else "resize", each, along, boxes[number + 1], orders[number])
        if shears and sweeps:
            sweeps[-1].steps.append(step)
        else:
            others = [axis, *(p.axis for p in later)]
            add(step, along, next(n for n in others if n != along))
    if along != final:
        add(Step("transpose", passes[-1], final, boxes[-1]), along, final)
    return Route(chain, boxes[0], sweeps)


def _boxes(passes: Sequence[Pass], orders: Sequence[int], source: Shape, out: Box) -> list[Box]:
    """What each pass reads, and what the last one writes.

    A box holds what later passes need. Along an axis that is still to be resampled, it stops where
    every line has run off the source, since a pass holds the ends of its lines.
    """
    needed, reaches = [out], [order // 2 + 1 for order in orders]
    for each, reach in zip(passes[::-1], reaches[::-1], strict=True):
        box, reach = needed[0], 0 if each.is_exact else reach
        least, most = _shifts(each, box)
        ends = each.scale * box[each.axis][0], each.scale * box[each.axis][-1]
        read = range(math.floor(min(ends) + least) - reach, math.ceil(max(ends) + most) + reach + 1)
        needed.insert(0, _with(box, each.axis, read))

    boxes = [tuple(_cut(span, 0, size - 1) for span, size in zip(needed[0], source, strict=True))]
    for number, (each, reach) in enumerate(zip(passes, reaches, strict=True)):
        box, written = boxes[-1], needed[number + 1][each.axis]
        if any(later.axis == each.axis for later in passes[number + 1 :]):
            least, most = _shifts(each, box)
            ends = (
                (box[each.axis][0] - reach - most) / each.scale,
                (box[each.axis][-1] + reach - least) / each.scale,
            )
            written = _cut(written, math.floor(min(ends)), math.ceil(max(ends)))
        boxes.append(_with(box, each.axis, written))
    return boxes


def _shifts(each: Pass, box: Box) -> tuple[float, float]:
    least = most = each.offset
    for slope, span in zip(each.slopes, box, strict=True):
        near, far = slope * span[0], slope * span[-1]
        least, most = least + min(near, far), most + max(near, far)
    return least, most


def _cut(span: range, first: int, last: int) -> range:
    """Never empty: a span that lies outside becomes the nearer end."""
    return range(min(max(span[0], first), last), max(min(span[-1], last), first) + 1)


def _with(box: Box, axis: int, span: range) -> Box:
    return (*box[:axis], span, *box[axis + 1 :])
