"""Linear interpolation as a matrix, with which a peer turns a local grid into tables."""

import numpy as np


def interpolation_weights(points, nodes):
    """The matrix of linear interpolation, which is flat outside the nodes."""
    return np.array([np.interp(points, nodes, unit) for unit in np.eye(len(nodes))]).T
