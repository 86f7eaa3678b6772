"""The classic estimator beside 3dvolreg."""

import numpy as np
import pytest

from rtreg import align
from rtreg.geometry.grid import Grid
from rtreg.geometry.rigid import to_parameters
from tests.data import (
    DATA,
    known_motion_error_mm,
    load_matrices,
    load_run,
    needs_data,
    peer_errors_mm,
)
from tests.heads import six

pytestmark = needs_data


@pytest.mark.parametrize("name", ["studyforrest", "multiband", "xa30"])
def test_real_runs_are_within_the_papers_tolerance(name):
    volumes, affine = load_run(f"bold/{name}")
    centre = Grid.checked(volumes.shape[:3], affine).centre_of_mass(volumes[..., 0])
    theirs = load_matrices(DATA / "bold" / name / "3dvolreg.world.txt")
    ours = align(volumes, affine, method="classic")[1]
    apart = np.abs([six(a) - to_parameters(b, centre) for a, b in zip(ours, theirs, strict=True)])
    assert apart[:, :3].max() <= 0.04
    assert apart[:, 3:].max() <= 0.05


@pytest.mark.parametrize("case", ["paper", "classic", "multiband"])
def test_known_motion(case):
    assert known_motion_error_mm(case, "classic") <= 1.25 * peer_errors_mm()[case]["3dvolreg"]
