"""The covariance of fitted numbers, and which of them the data leave open. Not collective."""

from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array

# A parameter takes part in a direction of which it has more than this share.
_INVOLVED = 0.02
# Parameters are confounded if the others inflate their standard errors by this factor, to more than
# the second share of their values.
_INFLATION, _VAGUE = 30.0, 0.5


class Directions(NamedTuple):
    """The singular value decomposition of a Jacobian whose columns are scaled to norm 1."""

    scales: Array
    left: Array
    values: Array
    right: Array
    """These three are for the directions that the data see."""
    open: Array
    """True at the parameters that take part in the others."""

    @classmethod
    def of(cls, jacobian: Array, blur: float) -> "Directions":
        """Singular values below `blur` are zero but for the error of the Jacobian."""
        norms = np.linalg.norm(jacobian, axis=0)
        scales = np.where(norms > 0, norms, 1.0)
        left, values, right = np.linalg.svd(jacobian / scales, full_matrices=False)
        seen = values > blur
        unseen = 1 - (right[seen] ** 2).sum(axis=0)
        return cls(scales, left[:, seen], values[seen], right[seen], unseen > _INVOLVED**2)

    def covariance(self, variance: float) -> Array:
        """For weighted readings of this variance. An open parameter has an infinite one."""
        factor = self.right.T / self.values / self.scales[:, None]
        covariance = variance * factor @ factor.T
        covariance[self.open] = covariance[:, self.open] = np.nan
        covariance[self.open, self.open] = np.inf
        return covariance

    def confounded(self, x: Array, variance: float) -> Array:
        """True at the parameters that are open, or nearly so and therefore vague."""
        inflation = np.linalg.norm(self.right.T / self.values, axis=1)
        vague = np.sqrt(variance) * inflation / self.scales > _VAGUE * np.abs(x)
        return self.open | ((inflation > _INFLATION) & vague)
