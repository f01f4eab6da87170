"""The columns that sensors' own unknowns add to the linear system.

With the Jacobians J for the keyframes and K for the states, the normal matrix is bordered:

    [ J'J  J'K ]
    [ K'J  K'K ]
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import bmat, bsr_matrix, coo_matrix, csc_matrix, csr_matrix, diags

from rotavg_ros.core.model.factors import Linearization
from rotavg_ros.core.refinement.factor_graph import FactorGraph

# A state that nothing determines stays as it is, with a sigma of a thousand of its units.
_LEAST_INFORMATION = 1e-6


class StateColumns:
    """All the states' numbers in one vector, array after array."""

    def __init__(
        self,
        graph: FactorGraph,
        linearizations: Sequence[Linearization],
        states: Mapping[str, np.ndarray],
    ) -> None:
        self._graph, self.count = graph, 0
        self._columns: dict[str, np.ndarray] = {}  # of each number, shaped as its array
        for name, values in states.items():
            self._columns[name] = self.count + np.arange(values.size).reshape(values.shape)
            self.count += values.size
        if self.count:
            self._jacobian = self._assembled(linearizations)

    def by_name(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        return {name: numbers[columns] for name, columns in self._columns.items()}

    def bordering(self, normal: csc_matrix, jacobians: tuple[np.ndarray, ...]) -> csc_matrix:
        """The keyframes' `normal` matrix, with the states' rows and columns."""
        graph, own = self._graph, self._jacobian
        shape, pointers = (own.shape[0], normal.shape[0]), np.arange(len(graph.i) + 1)
        for_i = bsr_matrix((jacobians[0], graph.slot_i, pointers), shape)
        for_j = bsr_matrix((jacobians[1], graph.slot_j, pointers), shape)
        border = (for_i + for_j).T @ own
        corner = own.T @ own + diags(np.full(self.count, _LEAST_INFORMATION))
        return bmat([[normal, border], [border.T, corner]], format="csc")

    def with_gradients(self, of_keyframes: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The keyframes' right-hand sides, followed by K' `columns`."""
        if not self.count:
            return of_keyframes
        return np.r_[of_keyframes, self._jacobian.T @ columns.reshape(-1, columns.shape[2])]

    def subtract_from(self, columns: np.ndarray, changes: np.ndarray) -> None:
        if self.count:
            columns -= (self._jacobian @ changes).reshape(columns.shape)

    def _assembled(self, linearizations: Sequence[Linearization]) -> csr_matrix:
        size = self._graph.space.size
        scalar_rows = np.arange(len(self._graph.i) * size).reshape(-1, size, 1)
        jacobian = csr_matrix((scalar_rows.size, self.count))
        for linearization, its_rows in zip(linearizations, self._graph.rows, strict=True):
            for state in linearization.state_jacobians:
                its_columns = self._columns[state.name][state.rows, None]
                rows, columns = np.broadcast_arrays(scalar_rows[its_rows], its_columns)
                cells = rows.ravel(), columns.ravel()
                jacobian += coo_matrix((state.matrices.ravel(), cells), jacobian.shape)
        return jacobian
