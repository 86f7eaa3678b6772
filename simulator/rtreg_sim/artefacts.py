"""What the scanner adds to a clean image: receive gain, spikes and noise."""

import numpy as np
from numpy.typing import NDArray

from rtreg_sim.acquisition import Signal
from rtreg_sim.common import Floats, Image
from rtreg_sim.scan import Scan

TISSUE_LEVEL = 1000


def coil_gain(scan: Scan, affine: Floats) -> Image:
    """Per voxel: 1 in the middle, rising towards the coil, most of all behind and to the right."""
    from_middle = np.indices(scan.shape).T - (np.array(scan.shape) - 1) / 2
    x, y, z = (from_middle @ affine[:3, :3].T / 85).T
    nearness = 0.25 * x - 0.6 * y + 0.2 * z + 0.4 * (x * x + y * y)
    gain = (1 + scan.coil_percent / 100) ** (2 * np.tanh(nearness / 2))
    return np.asarray(gain, dtype=np.float32)


def add_spikes(signal: Signal, rng: np.random.Generator) -> None:
    """Stripe one slice, as a spike in k-space does, and darken up to two others."""
    rows, columns, slices = signal.shape
    # Slices near the faces may hold no head, and darkening those would spoil nothing.
    middle = np.arange(slices // 5, slices - slices // 5)
    striped, *dark = rng.permutation(middle)[:3]
    for k in dark:
        signal[:, :, k] *= rng.uniform(0.3, 0.6)
    lines = np.rint(rng.uniform(0.08, 0.3, 2) * rng.choice([-1, 1], 2) * (rows, columns))
    i, j = np.ogrid[:rows, :columns]
    cycles = lines[0] * i / rows + lines[1] * j / columns + rng.random()
    signal[:, :, striped] += rng.uniform(0.25, 0.5) * np.exp(2j * np.pi * cycles)


def magnitude(signal: Signal, sigma: float, rng: np.random.Generator) -> NDArray[np.int16]:
    """The stored image. Noise enters both channels before the magnitude, so it is Rician."""
    real, imaginary = sigma * rng.standard_normal((2, *signal.shape), dtype=np.float32)
    image = TISSUE_LEVEL * np.hypot(signal.real + real, signal.imag + imaginary)
    return np.asarray(np.minimum(np.rint(image), np.iinfo(np.int16).max), dtype=np.int16)
