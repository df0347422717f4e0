"""Results that no reference pins down must still be the same on one rank and on several."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfrac import Adaptive, Krylov, Outflow, PointDelta, Problem, Stepper, solve
from dolfrac.methods.stepfree.lanczos.arnoldi import Arnoldi

from support import COMM
from support.problems import clamped, space

pytestmark = pytest.mark.parallel


def test_the_outflow_where_boundary_parts_meet():
    """Each boundary node lies between the two parts, so some are between two ranks as well."""

    def outflow(comm):
        V = space(n=4, comm=comm)
        facets = np.sort(mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] < 2))
        x, y, _ = mesh.compute_midpoints(V.mesh, 1, facets).T
        colours = ((4 * (x + y)).astype(np.int32) + (y > x)) % 2
        tags = mesh.meshtags(V.mesh, 1, facets, colours.astype(np.int32))
        source = ufl.exp(3 * ufl.SpatialCoordinate(V.mesh)[0])
        return solve(clamped(V, source=source), 1).sample([Outflow(tags, 0), Outflow(tags, 1)])

    np.testing.assert_allclose(outflow(COMM), outflow(MPI.COMM_SELF), rtol=1e-9)


@pytest.mark.usefixtures("with_bases")
def test_how_much_the_rounding_of_a_load_is_amplified(monkeypatch):
    bases, measure = [], Arnoldi._measure_load
    monkeypatch.setattr(
        Arnoldi,
        "_measure_load",
        lambda basis, solver: (bases.append(basis), measure(basis, solver)),
    )

    def amplification(comm):
        V = space("interval", 50, comm=comm)
        initial = ufl.exp(9 * ufl.SpatialCoordinate(V.mesh)[0])
        solve(clamped(V, initial=initial), 1e8, Krylov(1e-12))
        return bases[-1].amplification

    assert amplification(COMM) == pytest.approx(amplification(MPI.COMM_SELF), rel=1e-6)


def test_the_steps_for_a_source_that_one_rank_holds():
    def times(comm):
        V = space("interval", 8, comm=comm)
        t = fem.Constant(V.mesh, 0.0)
        problem = Problem(V, 1, bcs=[], source=t**-0.5 * PointDelta([[0.1]]), time=t)
        stepper = Stepper(problem, Adaptive(1e-3), 1.0)
        return [stepper.advance() for _ in range(4)] + [stepper.error_estimate]

    np.testing.assert_allclose(times(COMM), times(MPI.COMM_SELF), rtol=1e-3)
