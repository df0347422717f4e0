"""The Lanczos method for any equation with only two matrices: a(∂ₜ) M u + b(∂ₜ) K u = f.

The damped wave and the Kelvin-Voigt, Zener, Rayleigh-Stokes, cable and telegraph equations are of
this kind. Each eigenvalue of (K, M) has a scalar equation of its own, so the same bases serve.

The bases start from (K + σM)⁻¹ times a load, which suits responses that fall like 1/λ. Where that
of u(0) does not, as in a wave, the unknown is u - u(0), which the load f - K u(0) drives.
"""

from collections.abc import Callable

import numpy as np

from dolfrac.algebra.matrix import AccurateProduct
from dolfrac.algebra.system import Forcing, Pencil, System
from dolfrac.checks import Array
from dolfrac.methods.base import FASTEST
from dolfrac.methods.stepfree.expansion import InitialValueProblem
from dolfrac.methods.stepfree.lanczos.growth import is_semidefinite
from dolfrac.methods.stepfree.lanczos.shift_invert import ScalarForm
from dolfrac.scalar.kernels import FrequencyRange, InitialData
from dolfrac.scalar.quotient import Combination, Filtered, Quotient
from dolfrac.scalar.signals import Signal

# The estimate leaves out the rounding inside a Symbol, so that must be below this fraction of rtol.
_SYMBOL_ROUNDING = 1e-3
# It is sampled at this many points.
_SAMPLES = 32


def two_matrix_form(ivp: InitialValueProblem) -> ScalarForm | None:
    """The problem as a `ScalarForm`, or None if `LanczosExpansion` cannot take it. Collective."""
    system = ivp.system
    if not len(ivp.times) or not system.constant_boundary or not system.layout.nodal:
        return None
    if system.frequencies is not None or system.proportions is None:
        return None
    assert system.stiffness is not None
    of_mass, of_stiffness = system.proportions.T
    a = Combination(system.kernels, of_mass)
    b = Combination(system.kernels, of_stiffness, 1.0)
    rates = FrequencyRange(1 / ivp.times.max(), FASTEST / ivp.times.min())
    quotient = Quotient(a, b, rates)
    z = (1 + 1j) * np.geomspace(*rates, _SAMPLES)
    suits = quotient.is_regular and all(
        part.relative_rounding(z) < _SYMBOL_ROUNDING * ivp.rtol for part in (a, b)
    )
    if not system.layout.comm.bcast(suits):
        return None
    pencil = Pencil(system.layout, system.stiffness.free, system.mass.free)
    if not system.semidefinite and not is_semidefinite(pencil):
        return None
    starts = np.array([kernel.start for kernel in system.kernels])
    keeps_roughness = quotient.rings or of_stiffness[starts > InitialData.NOTHING].any()
    offset = system.initial[: system.mass.free.rows] if keeps_roughness else None
    return ScalarForm(quotient, _loads(system, ivp.forcings, b, offset), offset, semidefinite=True)


def _loads(
    system: System, forcings: list[Forcing], b: Combination, offset: Array | None
) -> list[Forcing]:
    """The right side for u - `offset`, divided by b(z)."""
    assert system.stiffness is not None and system.proportions is not None
    starts = np.array([kernel.start for kernel in system.kernels])
    steady, *sources = forcings
    assert steady.boundary is not None
    held = np.append(np.zeros(len(steady.load)) if offset is None else offset, steady.boundary)

    def filtered(load: Array, numerator: Callable[[Array], Array]) -> Forcing:
        return Forcing(Filtered(Signal(), lambda z: numerator(z) / b(z)), load)

    def kernels(weights: Array, chosen: Array) -> Combination:
        return Combination(system.kernels, weights * chosen)

    loads = []
    if offset is None:
        caputo = kernels(system.proportions[:, 0], starts > InitialData.NOTHING)
        loads += [filtered(system.initial_load, caputo)] if caputo.terms else []
    else:
        force = AccurateProduct(system.stiffness.free)(offset)
        steady = steady._replace(load=steady.load - force)
    for matrix, weights in zip((system.mass, system.stiffness), system.proportions.T, strict=True):
        riemann_liouville = kernels(weights, starts == InitialData.NOTHING)
        if riemann_liouville.terms:
            loads.append(filtered(-(matrix @ held), riemann_liouville))
        inertia = kernels(weights, starts == InitialData.VELOCITY)
        if inertia.terms and system.velocity is not None:
            loads.append(filtered(matrix @ system.velocity, lambda z, P=inertia: P(z) / z))  # type: ignore[misc]
    for forcing in steady, *sources:
        loads.append(forcing._replace(signal=Filtered(forcing.signal, lambda z: 1 / b(z))))
    return loads
