"""Dirac measures on points, facets, curves and surfaces."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import MeshTags

from dolfrac import checks
from dolfrac.checks import Array, brief
from dolfrac.model.symbolic.expressions import is_python_callable

# A measure prints this many of its terms.
_MOST_SHOWN = 4


class Points(NamedTuple):
    """Points with a number, or a vector, for each."""

    points: Array
    weights: Array

    def __str__(self) -> str:
        count = len(self.points)
        return f"PointDelta at {self.points[0].tolist() if count == 1 else f'{count} points'}"


class Facets(NamedTuple):
    """Tagged facets."""

    tags: MeshTags
    values: Array

    def __str__(self) -> str:
        return f"FacetDelta on the facets tagged {', '.join(map(str, self.values))}"


class Simplices(NamedTuple):
    """Segments or triangles."""

    name: str
    vertices: Array
    corners: Array

    def __str__(self) -> str:
        pieces = "segments" if self.corners.shape[1] == 2 else "triangles"
        return f"{self.name} on {len(self.corners)} {pieces}"


class MeasureTerm(NamedTuple):
    """scale · density on one support."""

    support: Points | Facets | Simplices
    density: Any
    scale: Any = 1.0

    def __str__(self) -> str:
        weights = self.support.weights if isinstance(self.support, Points) else None
        factors = [_shown(f) for f in (self.scale, self.density, weights) if f is not None]
        return " × ".join([*(factor for factor in factors if factor != "1"), str(self.support)])


def _shown(factor: Any) -> str:
    if isinstance(factor, ufl.core.expr.Expr):
        return "a UFL expression"
    if callable(factor):
        return "a function"
    return f"{float(factor):g}" if not np.ndim(factor) else np.array2string(factor, threshold=6)


class Measure:
    """A sum of Dirac measures.

    Measures add, subtract, and scale by numbers or scalar UFL expressions, as in
    `2 * a + ufl.sin(t) * b`. Building one is not collective. Coordinates must be the same on every
    rank, and count once.
    """

    # NumPy numbers must leave the product to `__rmul__`.
    __array_ufunc__ = None

    def __init__(self, *terms: MeasureTerm) -> None:
        self.terms = terms

    def __repr__(self) -> str:
        terms = list(map(str, self.terms[:_MOST_SHOWN]))
        more = len(self.terms) - len(terms)
        return f"<{' + '.join(terms)}{f' + {more} more' if more else ''}>"

    def __add__(self, other: Any) -> "Measure":
        if isinstance(other, Measure):
            return Measure(*self.terms, *other.terms)
        if isinstance(other, numbers.Real) and other == 0:
            return self
        raise TypeError(f"a measure adds only to measures, got {brief(other)}; pass a list [a, b]")

    __radd__ = __add__

    def __mul__(self, scale: Any) -> "Measure":
        if not isinstance(scale, ufl.core.expr.Expr):
            scale = checks.real_number("the factor of a measure", scale)
        return Measure(*(summand._replace(scale=scale * summand.scale) for summand in self.terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Measure":
        return self * (1 / divisor)

    def __neg__(self) -> "Measure":
        return self * -1

    def __sub__(self, other: "Measure") -> "Measure":
        return self + -other


def _density(value: Any) -> Any:
    if isinstance(value, ufl.core.expr.Expr) or is_python_callable(value):
        return value
    return checks.real_array("density", value)


def _vertices(name: str, value: npt.ArrayLike, least: int) -> Array:
    vertices = checks.real_array(name, value)
    if vertices.ndim != 2 or len(vertices) < least or not 1 <= vertices.shape[1] <= 3:
        raise ValueError(
            f"{name} must have shape (n, gdim) or (n, 3) with n ≥ {least}, got {vertices.shape}"
        )
    return vertices


def tagged_facets(facet_tags: Any, tag: Any) -> Facets:
    """The facets that are tagged `tag`, after a check of the types of both arguments."""
    if not isinstance(facet_tags, MeshTags):
        raise TypeError(f"facet_tags must be dolfinx.mesh.MeshTags, got {brief(facet_tags)}")
    values = np.atleast_1d(tag)
    if values.dtype.kind not in "iu" or values.size == 0:
        raise TypeError(f"tag must be an integer or a sequence of them, got {tag!r}")
    return Facets(facet_tags, values)


class PointDelta(Measure):
    """The measure χ ↦ Σ wᵢ χ(xᵢ).

    Args:
        points: Shape (n, gdim) or (n, 3). Each must lie in the mesh.
        weights: A number or UFL expression for all points, or a sequence with one for each. On a
            vector-valued space each weight is a vector: shape (components,) or (n, components).

    Attributes:
        points: A read-only copy of the points.
        weights: A read-only array, with one for each point if a number was given. Weights that
            hold UFL or a function stay as they were given.
    """

    def __init__(self, points: npt.ArrayLike, weights: Any = 1) -> None:
        points = _vertices("points", points, 1)
        if isinstance(weights, ufl.core.expr.Expr) or is_python_callable(weights):
            terms = [MeasureTerm(Points(points, np.ones(())), weights)]
        elif isinstance(weights, list | tuple) and any(
            isinstance(w, ufl.core.expr.Expr) for w in weights
        ):
            if len(weights) != len(points):
                raise ValueError(f"weights has {len(weights)} entries for {len(points)} points")
            terms = [
                MeasureTerm(Points(point[None], np.ones(())), _density(weight))
                for point, weight in zip(points, weights, strict=True)
            ]
        else:
            values = checks.real_array("weights", weights)
            terms = [MeasureTerm(Points(points, values), None)]
            weights = np.broadcast_to(values, values.shape or len(points))
        super().__init__(*terms)
        self.points = np.broadcast_to(points, points.shape)
        self.weights = weights

    def __repr__(self) -> str:
        if not isinstance(self.weights, np.ndarray):
            return super().__repr__()
        points, weights = (np.array2string(x, separator=", ") for x in (self.points, self.weights))
        return f"PointDelta({points}, {weights})"


class NoPoints(PointDelta):
    """The empty `PointDelta` of a search that finds nothing. A user's empty list is refused."""

    def __init__(self, points: Array, weights: Array) -> None:
        self.terms = ()
        self.points = points
        self.weights = weights


class FacetDelta(Measure):
    """The measure χ ↦ ∫_Γ ρ χ over tagged facets, interior or exterior.

    The mesh needs no ghost cells. Where ρ jumps across Γ, its mean counts.

    Args:
        facet_tags: Mesh tags on facets.
        tag: The value, or values, that mark Γ. Each must mark something.
        density: ρ, as a number, vector, UFL expression, `Function` or callable of `x`.
    """

    def __init__(self, facet_tags: MeshTags, tag: int | npt.ArrayLike, density: Any = 1) -> None:
        super().__init__(MeasureTerm(tagged_facets(facet_tags, tag), _density(density)))


class CurveDelta(Measure):
    """The measure χ ↦ ∫_Γ ρ χ over a polyline that cuts cells freely, in 2D or 3D.

    Args:
        vertices: Shape (n, gdim) or (n, 3). The polyline must stay in the mesh.
        closed: Whether to join the last vertex to the first.
        density: ρ, as a number, vector, UFL expression, `Function` or callable of `x`.
    """

    def __init__(self, vertices: npt.ArrayLike, closed: bool = False, density: Any = 1) -> None:
        vertices = _vertices("vertices", vertices, 2)
        starts = np.arange(len(vertices) - (not closed))
        segments = np.stack([starts, (starts + 1) % len(vertices)], axis=1)
        super().__init__(
            MeasureTerm(Simplices("CurveDelta", vertices, segments), _density(density))
        )


class SurfaceDelta(Measure):
    """The measure χ ↦ ∫_Γ ρ χ over a triangulated surface that cuts cells freely, in 3D.

    Args:
        vertices: Shape (n, 3). The surface must stay in the mesh.
        triangles: Shape (m, 3), with row numbers of `vertices`.
        density: ρ, as a number, vector, UFL expression, `Function` or callable of `x`.
    """

    def __init__(self, vertices: npt.ArrayLike, triangles: npt.ArrayLike, density: Any = 1) -> None:
        vertices = _vertices("vertices", vertices, 3)
        corners = np.array(triangles)
        if corners.dtype.kind not in "iu" or corners.shape[1:] != (3,) or not len(corners):
            raise ValueError(f"triangles must be integers of shape (m, 3), got {corners.shape}")
        if corners.min() < 0 or corners.max() >= len(vertices):
            raise ValueError(
                f"triangles must number vertices from 0 to {len(vertices) - 1}, got "
                f"{corners.min()} to {corners.max()}"
            )
        support = Simplices("SurfaceDelta", vertices, corners.astype(np.int64))
        super().__init__(MeasureTerm(support, _density(density)))
