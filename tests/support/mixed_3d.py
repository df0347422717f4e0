"""Stokes, Biot, solids and species in the unit cube, for the block preconditioners."""

import numpy as np
import ufl
from dolfinx import fem

import dolfrac
from dolfrac import Dt

from support.problems import element, mixed, tag_facets


def _floor(domain):
    return tag_facets(domain, lambda x: np.isclose(x[2], 0)).indices


def _strain(u):
    return ufl.sym(ufl.grad(u))


def _swirl(domain):
    x = ufl.SpatialCoordinate(domain)
    return ufl.as_vector([x[1] ** 2, -x[0] * x[2], 1 + x[0]])


def _taylor_hood(domain):
    return mixed(domain, element(domain, degree=2, shape=(3,)), element(domain))


def stokes(domain, coefficient, closed=False):
    """A stirred fluid of some viscosity, which sticks to the floor or to all walls."""
    W, viscosity = _taylor_hood(domain), fem.Constant(domain, float(coefficient))

    def equation(w, r):
        (u, p), (v, q) = ufl.split(w), ufl.split(r)
        viscous = 2 * viscosity * ufl.inner(_strain(u), _strain(v))
        momentum = ufl.inner(Dt(u, 0.7) - _swirl(domain), v) + viscous - p * ufl.div(v)
        return (momentum - ufl.div(u) * q) * ufl.dx

    held = dolfrac.dirichlet(W.sub(0), np.zeros(3), None if closed else _floor(domain))
    return dolfrac.Problem(W, equation=equation, bcs=[held])


def cavity(domain, coefficient):
    """A stirred fluid between closed walls, whose pressure floats."""
    return stokes(domain, coefficient, closed=True)


def biot(domain, coefficient):
    """A loaded viscoelastic sponge of some permeability, which is held and drained at the floor."""
    W, is_given = _taylor_hood(domain), isinstance(coefficient, fem.Constant)
    permeability = coefficient if is_given else fem.Constant(domain, float(coefficient))

    def equation(w, r):
        (u, p), (v, q) = ufl.split(w), ufl.split(r)
        stress = 2 * _strain(u) + Dt(_strain(u), 0.5) + (ufl.div(u) - p) * ufl.Identity(3)
        fluid = Dt(ufl.div(u)) * q + permeability * ufl.inner(ufl.grad(p), ufl.grad(q))
        return (ufl.inner(stress, _strain(v)) - ufl.inner(_swirl(domain), v) + fluid) * ufl.dx

    floor = _floor(domain)
    bcs = [dolfrac.dirichlet(W.sub(0), np.zeros(3), floor), dolfrac.dirichlet(W.sub(1), 0, floor)]
    return dolfrac.Problem(W, equation=equation, bcs=bcs)


def _rollers(V):
    sides = [tag_facets(V.mesh, lambda x, i=i: np.isclose(x[i], 0)).indices for i in range(3)]
    return [dolfrac.dirichlet(V.sub(i), 0, side) for i, side in enumerate(sides)]


def rubber(domain, coefficient, held=True):
    """A solid of some compressibility on rollers, with its pressure for a second field."""
    W, compressibility = _taylor_hood(domain), fem.Constant(domain, float(coefficient))

    def equation(w, r):
        (u, p), (v, q) = ufl.split(w), ufl.split(r)
        stress = 2 * _strain(u) + Dt(_strain(u), 0.5) - p * ufl.Identity(3)
        volume = (ufl.div(u) + compressibility * p) * q
        return (ufl.inner(stress, _strain(v)) - ufl.inner(_swirl(domain), v) + volume) * ufl.dx

    return dolfrac.Problem(W, equation=equation, bcs=_rollers(W.sub(0)) if held else [])


def solid(domain, coefficient, degree=2):
    """A solid with some first Lamé constant on rollers, with the displacement alone."""
    V = fem.functionspace(domain, element(domain, degree=degree, shape=(3,)))
    lame = fem.Constant(domain, float(coefficient))

    def equation(u, v):
        stress = 2 * _strain(u) + Dt(_strain(u), 0.5) + lame * ufl.div(u) * ufl.Identity(3)
        return (ufl.inner(stress, _strain(v)) - ufl.inner(_swirl(domain), v)) * ufl.dx

    return dolfrac.Problem(V, equation=equation, bcs=_rollers(V))


def species(domain, coefficient, degree=1):
    """Three species that turn into each other at some rate. The floor absorbs the first."""
    W = mixed(domain, *3 * [element(domain, degree=degree)])
    rate = fem.Constant(domain, float(coefficient))

    def equation(w, r):
        c, v = ufl.split(w), ufl.split(r)
        form = -_swirl(domain)[0] * v[0]
        for i, diffusivity in enumerate([1.0, 0.1, 0.01]):
            reaction = rate * ((i + 1) * c[i] - ((i - 1) % 3 + 1) * c[i - 1])
            form += (Dt(c[i], 0.6) + reaction) * v[i]
            form += diffusivity * ufl.inner(ufl.grad(c[i]), ufl.grad(v[i]))
        return form * ufl.dx

    bcs = [dolfrac.dirichlet(W.sub(0), 0, _floor(domain))]
    return dolfrac.Problem(W, equation=equation, bcs=bcs)
