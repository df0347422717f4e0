"""Meshes for the tests, and reference solutions that use none of dolfrac's numerics."""

import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import mpmath
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from pymittagleffler import mittag_leffler

import dolfrac
from dolfrac.verification import l2_error

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
DIMS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def box(cell="triangle", n=8, length=1.0, ghosts=True, comm=COMM):
    mode = mesh.GhostMode.shared_facet if ghosts else mesh.GhostMode.none
    dim = DIMS[cell]
    if dim == 1:
        return mesh.create_interval(comm, n, [0, length], ghost_mode=mode)
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    return create(
        comm, [[0] * dim, [length] * dim], [n] * dim, mesh.CellType[cell], ghost_mode=mode
    )


def from_arrays(cell, cells, x, degree=1, comm=COMM):
    """A mesh from cells and nodes that every rank knows."""
    cells, x = np.array(cells, dtype=np.int64), np.array(x, dtype=float)
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element("Lagrange", cell, degree, variant, shape=x.shape[1:])
    mine = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[mine], x=x[mine], e=ufl.Mesh(element))


def curved_square(n, degree, cell="triangle"):
    """The unit square with the geometry nodes of this degree, ready to be bent."""
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", cell, degree, variant)
    V = fem.functionspace(box(cell, n, comm=MPI.COMM_SELF), element)
    return from_arrays(cell, V.dofmap.list, V.tabulate_dof_coordinates()[:, :2], degree)


def space(cell="triangle", n=8, degree=1, shape=None, **kwargs):
    return fem.functionspace(box(cell, n, **kwargs), ("Lagrange", degree, shape))


def clamped(V, alpha=0.5, **kwargs):
    """A problem with zero boundary values."""
    return dolfrac.Problem(V, alpha, bcs=[dolfrac.zero_dirichlet(V)], **kwargs)


def delta_problem(V, alpha=0.5, **kwargs):
    point = [0.3, 0.4, 0.45][: V.mesh.geometry.dim]
    return clamped(V, alpha, initial=dolfrac.PointDelta([point]), **kwargs)


def tag_facets(domain, marker):
    dim = domain.topology.dim - 1
    return mesh.meshtags(domain, dim, mesh.locate_entities(domain, dim, marker), 1)


def laplacian(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def integral(expression, domain):
    return COMM.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx(domain))))


def relative(u, exact):
    return l2_error(u, exact) / l2_error(u)


def rate(errors):
    """The order from the last two of some errors whose sizes halve."""
    return np.log2(errors[-2] / errors[-1])


def start(V, initial, **kwargs):
    """u_h(0) under natural conditions."""
    return dolfrac.solve(dolfrac.Problem(V, 0.5, bcs=[], initial=initial, **kwargs), 0)(0)


def pairing(V, data, function):
    """⟨data, χ⟩ for a callable χ in V, read off the L2 projection of the data."""
    chi = fem.Function(V)
    chi.interpolate(function)
    return integral(ufl.inner(start(V, data), chi), V.mesh)


def gathered(u):
    """All values in the global order."""
    dofmap = u.function_space.dofmap
    return np.concatenate(
        COMM.allgather(u.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs])
    )


def ml(z, alpha, beta=1.0):
    """E_{α,β} from the library alone."""
    if alpha == beta == 1:
        return np.exp(z)
    return mittag_leffler(np.asarray(z, dtype=complex), float(alpha), float(beta))


def invert(transform, t):
    """An inverse Laplace transform by mpmath."""
    with mpmath.workdps(30):
        return float(mpmath.invertlaplace(transform, t, method="talbot"))


class Dense:
    """The semidiscrete problem as dense matrices, from DOLFINx's own assembly."""

    def __init__(self, V, bcs, operator=laplacian, weight=1, lumped=False):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        marker = fem.Function(V)
        for bc in bcs:
            marker.x.array[bc.dof_indices()[0]] = 1
        self.V, self.free = V, gathered(marker) == 0
        self.whole_stiffness = self.matrix(operator(u, v))
        self.whole_mass = self.matrix(weight * ufl.inner(u, v) * ufl.dx)
        if lumped:
            self.whole_mass = np.diag(self.whole_mass.sum(axis=1))
        inner = np.ix_(self.free, self.free)
        self.K, self.M = self.whole_stiffness[inner], self.whole_mass[inner]

    def matrix(self, form):
        matrix = fem.assemble_matrix(fem.form(form))
        matrix.scatter_reverse()
        local, columns, block = (
            matrix.to_scipy().toarray(),
            matrix.index_map(1),
            self.V.dofmap.index_map_bs,
        )
        nodes = columns.local_to_global(np.arange(local.shape[1] // block, dtype=np.int32))
        rows = np.zeros((len(local), columns.size_global * block))
        rows[:, (nodes[:, None] * block + np.arange(block)).ravel()] = local
        return np.vstack(COMM.allgather(rows))

    def values(self, u):
        return gathered(u)[self.free]

    def apply(self, function, vector):
        """function(M⁻¹K) vector, by a full eigendecomposition."""
        if np.allclose(self.K, self.K.T, rtol=0, atol=1e-13 * np.abs(self.K).max()):
            values, vectors = scipy.linalg.eigh(self.K, self.M)
            return (vectors @ (function(values) * (vectors.T @ self.M @ vector))).real
        values, vectors = scipy.linalg.eig(self.K, self.M)
        return (vectors @ (function(values) * np.linalg.solve(vectors, vector))).real

    def relaxed(self, u0, alpha, t):
        return self.apply(lambda lam: ml(-lam * t**alpha, alpha), self.values(u0))

    def error(self, u, exact):
        e = self.values(u) - exact
        return np.sqrt((e @ self.M @ e) / (exact @ self.M @ exact))


class Mode:
    """sin(πx) on a uniform P1 interval. It is an exact eigenvector, so all error is in time."""

    def __init__(self, n=8):
        self.V = space("interval", n)
        self.phi = fem.Function(self.V)
        self.phi.interpolate(lambda x: np.sin(np.pi * x[0]))
        self.value = 12 * n**2 * np.sin(np.pi / (2 * n)) ** 2 / (2 + np.cos(np.pi / n))
        self.time = fem.Constant(self.V.mesh, 0.0)

    def problem(self, alpha=0.5, **kwargs):
        return clamped(self.V, alpha, time=self.time, **kwargs)

    def amplitude(self, solution, times=None):
        return solution.sample([[0.5]], times)[:, 0]


def run(*arguments, ranks=1, cwd=None, check=True):
    """Run Python in new processes, and return the finished process."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": path},
        timeout=1200,
    )
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done
