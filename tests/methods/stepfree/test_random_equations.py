"""Krylov on seeded random equations, against a Laplace inversion of the dense system.

A reading must meet rtol in every field, or warn with an estimate that covers its error.
"""

import warnings

import pytest

from dolfrac.methods.stepfree import krylov
from dolfrac.methods.stepfree.galerkin.reduced_basis import ReducedBasis

from support.random_equations import Case, two_matrices


def readings(case):
    """For each time, the true error, the estimate, rtol, and whether there was a warning."""
    for solution, t, exact in case.solved():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            u = solution(t)
        yield case.reference.error(u, exact), solution.error_estimate, case.rtol, bool(caught)


@pytest.mark.parametrize("seed", range(35))
@pytest.mark.slow_unless(seed=[0, 1, 3, 4])
@pytest.mark.exhaustive_if(seed=list(range(20, 35)))
@pytest.mark.parametrize("directly", [False, True], indirect=True)
def test_a_reading_meets_rtol_or_says_that_it_does_not(seed):
    for error, estimate, rtol, warned in readings(Case(seed)):
        assert min(error, 1) < 10 * estimate if warned else error <= rtol


@pytest.mark.parametrize("seed", [0, 2, 6, 9, 10, 12, 18, 22, 26, 32])
@pytest.mark.parallel_if(seed=[0, 18])
@pytest.mark.slow
def test_two_matrices_need_no_dense_systems(seed, monkeypatch):
    monkeypatch.delattr(krylov, "general_expansion")
    for error, estimate, rtol, warned in readings(Case(seed, two_matrices)):
        assert error <= max(estimate, 1e-12) <= rtol and not warned


@pytest.mark.parametrize("seed", [1, 3, 4, 5, 7, 11, 13, 15])
@pytest.mark.parallel_if(seed=3)
@pytest.mark.slow_unless(seed=3)
@pytest.mark.slow_in_parallel
def test_a_basis_of_snapshots_is_as_reliable(seed, monkeypatch):
    monkeypatch.setattr(ReducedBasis, "is_cheaper", lambda _, sizes, *rest: len(sizes) > 2)
    test_a_reading_meets_rtol_or_says_that_it_does_not(seed)
