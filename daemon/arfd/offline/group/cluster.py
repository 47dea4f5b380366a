"""Cluster sounds into groups by their features. Uses no file."""

import numpy as np
from numpy.typing import NDArray
from scipy.cluster import hierarchy
from sklearn.neighbors import KNeighborsClassifier

from arfd.features.sound import SOUND_FEATURES

Floats = NDArray[np.float32]

_SHAPE = ("band_", "envelope_", "entropy_", "goodness_", "mean_frequency_", "frequency_modulation_")
_LEVEL_WEIGHT, _DURATION_WEIGHT = 2.0, 3.0
_FURTHEST_SD = 4.0  # so that a few odd sounds do not each take a group
_COMPONENTS = 25
_MOST_IN_TREE = 5000  # the tree's memory grows with the square of this
_NEIGHBOURS = 5


def _points(features: Floats, durations_s: Floats) -> Floats:
    """Return a point for each sound, such that similar sounds are near each other."""
    shape = features[:, [name.startswith(_SHAPE) for name in SOUND_FEATURES]]
    level = features[:, SOUND_FEATURES.index("amplitude_mean")]
    table = np.column_stack([shape, level, np.log(durations_s)])
    for column in table.T:
        known = column[np.isfinite(column)].astype(float)
        mean, spread = (known.mean(), known.std()) if len(known) else (0, 0)
        column[:] = np.nan_to_num((column - mean) / (spread or 1)).clip(-_FURTHEST_SD, _FURTHEST_SD)
    table[:, -2:] *= (_LEVEL_WEIGHT, _DURATION_WEIGHT)
    table -= table.mean(axis=0)
    _, axes = np.linalg.eigh((table.T @ table).astype(float))
    points: Floats = table @ axes[:, -_COMPONENTS:].astype(np.float32)
    return points


def cluster(features: Floats, durations_s: Floats, groups: int) -> NDArray[np.intp]:
    """Return each sound's group, numbered from 0 in the order of the clustering's tree.

    The columns of `features` are SOUND_FEATURES. Ward's tree is cut into the groups. If there are
    many sounds, only a fixed sample of them is in the tree, and each of the others joins the group
    of its nearest neighbours.
    """
    points = _points(features, durations_s)
    order = np.random.default_rng(0).permutation(len(points))
    sample, rest = np.sort(order[:_MOST_IN_TREE]), order[_MOST_IN_TREE:]
    found = np.empty(len(points), np.intp)
    found[sample] = hierarchy.fcluster(hierarchy.ward(points[sample]), groups, "maxclust")
    if len(rest):
        neighbours = KNeighborsClassifier(_NEIGHBOURS, weights="distance")
        found[rest] = neighbours.fit(points[sample], found[sample]).predict(points[rest])
    return found - 1
