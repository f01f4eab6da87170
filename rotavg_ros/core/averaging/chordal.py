"""The chordal relaxation: first orientations for drift so large that a tree is no start.

With X_k = R_k', each edge says X_j = Z' X_i. That is linear least squares if X may be any 3x3
matrix, with X = I at each component's root. Each X is then projected onto the rotations.
"""

import numpy as np
from scipy.sparse import csc_matrix

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.cholesky import SparseCholesky
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.measurements.edge_table import EdgeTable


def chordal_orientations(laplacian: Laplacian, edges: EdgeTable, weights: np.ndarray) -> np.ndarray:
    count, roots = laplacian.count, np.flatnonzero(~laplacian.free)
    scale = np.sqrt(weights / weights.max())[:, None, None]
    at_i = -scale * so3.matrices(so3.conjugate(edges.i_R_j))
    at_j = scale * np.eye(3)
    at_roots = np.tile(np.eye(3), (len(roots), 1, 1))
    equations = len(edges) + len(roots)
    block_rows = np.r_[np.arange(len(edges)), np.arange(equations)][:, None, None]
    block_columns = np.r_[edges.i, edges.j, roots][:, None, None]
    row, column = np.indices((3, 3))
    cells = (3 * block_rows + row).ravel(), (3 * block_columns + column).ravel()
    jacobian = csc_matrix((np.r_[at_i, at_j, at_roots].ravel(), cells), (3 * equations, 3 * count))
    right_sides = np.zeros((count, 3, 3))
    right_sides[roots] = np.eye(3)
    relaxed = SparseCholesky((jacobian.T @ jacobian).tocsc()).solve(right_sides.reshape(-1, 3))
    return so3.nearest(relaxed.reshape(count, 3, 3).transpose(0, 2, 1))
