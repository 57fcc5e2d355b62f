"""Fit a straight line to the heights along a slope."""

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Floats1D

#: This many m² are added to the scatter of a profile's runs, so that equal runs give a pitch of 0.
PROFILE_DAMPING = 0.01


def fit_profile(runs: Floats, z: Floats) -> tuple[float, float]:
    """Return the height and the pitch of the least-squares line `z = height + pitch * run`."""
    return _fit_line(np.ascontiguousarray(runs), np.ascontiguousarray(z))


@kernel
def _fit_line(runs: Floats1D, z: Floats1D) -> tuple[float, float]:
    """Do the work of `fit_profile`, on contiguous arrays (n,)."""
    sum_runs = sum_z = 0.0
    for i in range(len(runs)):
        sum_runs += runs[i]
        sum_z += z[i]
    mean_run = sum_runs / len(runs)

    scatter = PROFILE_DAMPING
    covariance = 0.0
    for i in range(len(runs)):
        centred = runs[i] - mean_run
        scatter += centred * centred
        covariance += centred * z[i]
    pitch = covariance / scatter
    return sum_z / len(runs) - pitch * mean_run, pitch
