"""Biot's consolidation: problems with closed-form solutions, and those solutions.

The displacement u and the pore pressure p are zero before t = 0, and then obey

    div(2G ε(u) + (K - 2G/3) div u I - b p I) = 0,     ∂ₜ(b div u + S p) = k Δp.

In a fractional Kelvin-Voigt skeleton, G and K stand for G + η ∂ₜᵅ and K + ζ ∂ₜᵅ. By the
correspondence principle, the Laplace transform of its solution is the elastic one with the moduli
G + η zᵅ and K + ζ zᵅ. For α ≤ 1, z and z/modulus lie on the same side of the real axis, so the
transform has no poles off the negative axis and Talbot's contour inverts it.

The references use none of dolfrac's numerics. Below, M = K + 4G/3 and κ² = z (S + b²/M)/k.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import brentq
from scipy.special import spherical_in

import dolfrac
from dolfrac import Dt

from support.green import talbot
from support.problems import box, element, from_arrays, mixed, tag_facets


class Material(NamedTuple):
    """A saturated porous solid. Its skeleton is elastic if both viscosities are zero."""

    shear: float = 1.2
    bulk: float = 1.0
    biot: float = 0.9
    storage: float = 0.05
    mobility: float = 0.4
    shear_viscosity: float = 0.0
    bulk_viscosity: float = 0.0
    alpha: float = 1.0

    def transformed(self, z):
        """G, M and κ at a point z of the Laplace domain."""
        G = self.shear + self.shear_viscosity * z**self.alpha
        M = self.bulk + self.bulk_viscosity * z**self.alpha + 4 * G / 3
        return G, M, np.sqrt(z * (self.storage + self.biot**2 / M) / self.mobility)

    @property
    def diffusivity(self):
        """The coefficient of consolidation of the elastic skeleton."""
        return self.mobility / (self.storage + self.biot**2 / (self.bulk + 4 * self.shear / 3))

    @property
    def undrained_bulk(self):
        return self.bulk + self.biot**2 / self.storage

    @property
    def poisson_ratios(self):
        """The drained and the undrained ratio, ν and νᵤ."""
        G = self.shear
        return [(3 * K - 2 * G) / (6 * K + 2 * G) for K in (self.bulk, self.undrained_bulk)]

    @property
    def skempton(self):
        """The pore pressure that a unit pressure on all sides raises before any fluid has left."""
        return self.biot / (self.storage * self.undrained_bulk)


def _inverted(transform, times):
    return np.array([talbot(transform, t) for t in times])


def _roots(function, brackets):
    return np.array([brentq(function, *ends, xtol=1e-15) for ends in brackets])


def _biot_equation(domain, material, dx, strain=lambda u: ufl.sym(ufl.grad(u)), weight=1):
    """The weak form, as a function of the mixed trial and test functions."""
    G, K, b, S, k, eta, zeta, alpha = (fem.Constant(domain, float(value)) for value in material)

    def work(shear, bulk, e, d):
        return 2 * shear * ufl.inner(e, d) + (bulk - 2 * shear / 3) * ufl.tr(e) * ufl.tr(d)

    def equation(w, r):
        (u, p), (v, q) = ufl.split(w), ufl.split(r)
        e, d = strain(u), strain(v)
        solid = work(G, K, e, d) - b * p * ufl.tr(d)
        if material.shear_viscosity or material.bulk_viscosity:
            solid += work(eta, zeta, Dt(e, alpha), d)
        fluid = Dt(b * ufl.tr(e) + S * p) * q + k * ufl.inner(ufl.grad(p), ufl.grad(q))
        return weight * (solid + fluid) * dx

    return equation


def _taylor_hood(domain):
    return mixed(domain, element(domain, degree=2, shape=(domain.geometry.dim,)), element(domain))


def _side(domain, axis, place):
    return tag_facets(domain, lambda x: np.isclose(x[axis], place))


def _symmetry(W):
    """No displacement across the coordinate planes."""
    return [
        dolfrac.dirichlet(W.sub(0).sub(axis), 0, _side(W.mesh, axis, 0).indices)
        for axis in range(W.mesh.geometry.dim)
    ]


# Mandel (1953): a slab in plane strain, squeezed between rigid, smooth and sealed plates at y = ±1.
# Its sides x = ±1 are free and drained.


def _mandel_per_strain(material, z, x):
    """The transforms of u₁(x), p(x) and the force on the quarter, if u₂ = -y.

    Nothing else depends on y, so σ₁₁ = 0 throughout, which gives M div u = b p - 2G. The fluid's
    balance becomes p'' = κ²(p - A), with A = 2Gb/(MS + b²). The force is the integral of
    -σ₂₂ = 2G (1 + u₁').
    """
    b, (G, M, kappa) = material.biot, material.transformed(z)
    A = 2 * G * b / (M * material.storage + b**2)

    def widening(x):
        return x + (b * A * (x - np.sinh(kappa * x) / (kappa * np.cosh(kappa))) - 2 * G * x) / M

    return widening(x), A * (1 - np.cosh(kappa * x) / np.cosh(kappa)), 2 * G * (1 + widening(1))


def mandel_exact(material, points, times):
    """(u₁, u₂, p) for each time and point, under a unit force on the quarter."""
    x, y = np.transpose(points)

    def transform(z):
        u, p, force = _mandel_per_strain(material, z, x)
        return np.transpose([u, -y, p]) / (z * force)

    return _inverted(transform, times)


def mandel_force(material, times, settlement):
    """The force on the quarter, if the plate sinks by an amount with the given transform."""
    return _inverted(lambda z: _mandel_per_strain(material, z, 0)[2] * settlement(z), times)


def mandel_series(material, points, times, terms=100):
    """The classical (u₁, u₂, p) of an elastic skeleton under a unit force.

    The sums run over the roots of tan β = β (1 - ν)/(νᵤ - ν).
    """
    G, (x, y) = material.shear, np.transpose(points)
    nu, nu_u = material.poisson_ratios
    beta = _roots(
        lambda beta: np.sinc(beta / np.pi) - (1 - nu) / (nu_u - nu) * np.cos(beta),
        np.pi * np.add.outer(np.arange(terms), [0, 0.5]),
    )
    sin, cos, phase = np.sin(beta)[:, None], np.cos(beta)[:, None], np.outer(beta, x)
    decay = np.exp(-material.diffusivity * np.outer(times, beta**2)) / (beta - np.sin(2 * beta) / 2)
    u1 = (nu * x / 2 + decay @ (cos * (np.sin(phase) - nu_u * sin * x))) / G
    u2 = (-(1 - nu) / 2 + (1 - nu_u) * decay @ (sin * cos)) * y / G
    p = 2 / 3 * material.skempton * (1 + nu_u) * decay @ (sin * (np.cos(phase) - cos))
    return np.stack([u1, u2, p], axis=-1)


def mandel(n, material, settlement=None, plate_stiffness=1e6):
    """The quarter [0, 1]² on n × n squares, and sensors for its force on the plate and the base.

    The plate sinks by `settlement(t)`, which takes and returns UFL. Without that it bears a unit
    force, and is a beam that resists a slope ∂u₂/∂x with `plate_stiffness`.
    """
    domain = box("triangle", n)
    W, top = _taylor_hood(domain), _side(domain, 1, 1)
    biot = _biot_equation(domain, material, ufl.dx)
    bcs = [*_symmetry(W), dolfrac.dirichlet(W.sub(1), 0, _side(domain, 0, 1).indices)]
    if settlement:
        t = fem.Constant(domain, 0.0)
        bcs.append(dolfrac.dirichlet(W.sub(0).sub(1), -settlement(t), top.indices))
        problem = dolfrac.Problem(W, equation=biot, bcs=bcs, time=t)
    else:
        ds, stiffness = ufl.ds(domain, subdomain_data=top)(1), fem.Constant(domain, plate_stiffness)

        def with_plate(w, r):
            return biot(w, r) + stiffness * w[1].dx(0) * r[1].dx(0) * ds

        load = -ufl.TestFunction(W)[1] * ds
        problem = dolfrac.Problem(W, equation=with_plate, bcs=bcs, source=load)
    return problem, [dolfrac.Outflow(side, 1, component=1) for side in (top, _side(domain, 1, 0))]


# Cryer (1963): a ball of radius 1 with a drained surface, on which a unit pressure acts from t = 0.


def cryer_exact(material, radii, times):
    """The radial displacement and the pressure, for each time and radius.

    The displacement has no curl, so M div u = b p + C with a constant C. The fluid's balance
    becomes Δp = κ²(p + AC), with A = b/(MS + b²), which the spherical Bessel function i₀ solves.
    The radial stress C - 4G u/r at the surface fixes C.
    """
    b, radii = material.biot, np.asarray(radii, dtype=float)

    def transform(z):
        G, M, kappa = material.transformed(z)
        A, surface = b / (M * material.storage + b**2), spherical_in(0, kappa)

        def displacement(r):
            return (r / 3 - b * A * (r / 3 - spherical_in(1, kappa * r) / (kappa * surface))) / M

        p = -A * (1 - spherical_in(0, kappa * radii) / surface)
        return np.transpose([displacement(radii), p]) / (z * (4 * G * displacement(1) - 1))

    return _inverted(transform, times)


def cryer_series(material, times, terms=100):
    """The classical pressure at the centre of an elastic ball.

    The sum runs over the roots of (1 - m ξ²/2) tan ξ = ξ, with m = M (1 + KS/b²)/(2G).
    """
    G, K = material.shear, material.bulk
    m = (K + 4 * G / 3) * (1 + K * material.storage / material.biot**2) / (2 * G)
    xi = _roots(
        lambda xi: (1 - m * xi**2 / 2) * np.sin(xi) - xi * np.cos(xi),
        np.pi * np.add.outer(np.arange(terms), [0.01, 1]),
    )
    weights = m * (np.sin(xi) - xi) / (m * xi * np.cos(xi) / 2 + (m - 1) * np.sin(xi))
    return material.skempton * np.exp(-material.diffusivity * np.outer(times, xi**2)) @ weights


def _octant(n):
    """The unit cube, bent into an octant of the ball with tetrahedra of second order.

    The map has kinks where two coordinates tie for the largest, and no cell of the box crosses
    those planes. The cells lie in n spherical shells of equal thickness.
    """
    V = fem.functionspace(box("tetrahedron", n, comm=MPI.COMM_SELF), ("Lagrange", 2))
    x = V.tabulate_dof_coordinates()
    shell, length = x.max(axis=1), np.maximum(np.linalg.norm(x, axis=1), 1e-300)
    return from_arrays("tetrahedron", V.dofmap.list, x * (shell / length)[:, None], 2)


def cryer(n, material):
    """An octant of the ball, with n cells along a radius. Its fields are (u₁, u₂, u₃, p)."""
    domain = _octant(n)
    W = _taylor_hood(domain)
    surface = tag_facets(domain, lambda x: np.isclose(np.linalg.norm(x, axis=0), 1))
    dx, ds = ufl.dx(degree=4), ufl.ds(domain, subdomain_data=surface, degree=4)(1)
    return dolfrac.Problem(
        W,
        equation=_biot_equation(domain, material, dx),
        bcs=[*_symmetry(W), dolfrac.dirichlet(W.sub(1), 0, surface.indices)],
        source=-ufl.dot(ufl.TestFunctions(W)[0], ufl.FacetNormal(domain)) * ds,
    )


def cryer_radial(n, material):
    """The ball in the radius alone, on n cells. Its fields are (u, p)."""
    domain = box("interval", n)
    W, surface, r = _taylor_hood(domain), _side(domain, 0, 1), ufl.SpatialCoordinate(domain)[0]

    def strain(u):
        return ufl.diag(ufl.as_vector([u[0].dx(0), u[0] / r, u[0] / r]))

    return dolfrac.Problem(
        W,
        equation=_biot_equation(domain, material, ufl.dx(degree=4), strain, r**2),
        bcs=[
            dolfrac.dirichlet(W.sub(0), 0, _side(domain, 0, 0).indices),
            dolfrac.dirichlet(W.sub(1), 0, surface.indices),
        ],
        source=-ufl.TestFunction(W)[0] * ufl.ds(domain, subdomain_data=surface)(1),
    )
