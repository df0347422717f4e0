"""Problems with Constants and Functions in every place where a control may stand."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfrac
from dolfrac import (
    CurveDelta,
    Dt,
    FacetDelta,
    Measured,
    PiecewiseLinear,
    PointDelta,
    Problem,
    RiemannLiouville,
    Symbol,
)

from support import COMM
from support.measurements import LEFT, RIGHT, sides
from support.problems import clamped, element, laplacian, mixed, space


class Parts:
    """A mesh, and controls on it."""

    def __init__(self, V=None):
        self.V = V or space(n=5)
        self.mesh = self.V.mesh
        self.x, self.t = ufl.SpatialCoordinate(self.mesh), fem.Constant(self.mesh, 0.0)
        self.tags, self.v = sides(self.mesh), ufl.TestFunction(self.V)
        self.delta, self.controls = PointDelta([[0.3, 0.45]]), []

    def constant(self, value):
        self.controls.append(fem.Constant(self.mesh, np.array(value, dtype=float)))
        return self.controls[-1]

    def field(self, mean=1.0, kind=("Lagrange", 1), spread=0.3):
        f = fem.Function(fem.functionspace(self.mesh, kind))
        size = int(np.prod(f.ufl_shape))
        f.interpolate(lambda x: np.tile(mean * (1 + spread * (x[0] - x[1] ** 2)), (size, 1)))
        self.controls.append(f)
        return f

    def wall(self, value):
        return dolfrac.dirichlet(self.V, value, self.tags.find(LEFT))


def orders_and_weights(p):
    alpha = {p.constant(0.7): p.constant(1.2) ** 2, 0.5 * p.constant(0.6): 0.4, 1: p.constant(0.2)}
    return Problem(p.V, alpha, bcs=[p.wall(1)], initial=p.delta, source=1)


def order_one(p):
    return clamped(p.V, p.constant(1.0), initial=p.delta)


def operator(p):
    kappa, drift, robin = p.field(kind=("DG", 0)), p.constant([2, -1]), p.constant(0.0)

    def form(u, v):
        flux = ufl.exp(kappa - 1) * grad(u) - drift * u
        return inner(flux, grad(v)) * dx + (1 + robin) * u * v * ufl.ds - robin * v * ufl.ds

    return Problem(p.V, 0.6, bcs=[p.wall(2)], operator=form, initial=p.delta)


def storage(p, **options):
    rho = p.field() * p.constant(1.5)
    initial = [p.delta, p.x[0], lambda x: x[1] ** 2]
    return Problem(p.V, 0.5, bcs=[p.wall(0.5)], storage=rho, initial=initial, source=1, **options)


def lumped(p):
    return storage(p, mass="lumped")


def lumped_start(p):
    return storage(p, projection="lumped")


def initial_values(p):
    curve = CurveDelta([[0.1, 0.2], [0.8, 0.7]], density=p.field(kind=("Lagrange", 2)) ** 2)
    points = PointDelta([[0.3, 0.4], [0.5, 0.8]], [p.constant(2), 1])
    shaded = p.field() * PointDelta([[0.7, 0.2]], lambda x: 1 + x[0])
    return clamped(p.V, initial=[p.field(), curve, points, shaded, (p.constant(0.5) ** 2, p.x[0])])


def interpolated(p):
    initial = p.field(kind=("DG", 0)) * ufl.sin(p.constant(2) * p.x[0])
    return Problem(p.V, 0.5, bcs=[p.wall(p.constant(1))], initial=initial, projection="interpolate")


def ritz(p):
    kappa, bubble = p.field(), p.x[0] * p.field() * p.constant(1.5) ** 2
    form = lambda u, v: kappa * inner(grad(u), grad(v)) * dx + u.dx(0) * v * dx  # noqa: E731
    return Problem(p.V, 0.5, bcs=[p.wall(0)], operator=form, initial=bubble, projection="ritz")


def sources(p):
    source = [
        p.field(kind=("DG", 0)) * ufl.exp(-p.constant(3) * p.t),
        (Measured([0, 0.05, 0.07], [1, 3, 0]), p.constant(2) ** 2 * p.delta),
        (np.cos, FacetDelta(p.tags, RIGHT, p.field())),
        p.t ** p.constant(0.4) * p.x[1],
    ]
    return Problem(p.V, 0.7, bcs=[p.wall(0)], source=source, time=p.t)


def from_nothing(p):
    return clamped(p.V, initial=p.field(0.0), source=p.constant(0))


def plain_conditions(p):
    g = fem.Function(p.V)
    g.x.array[:], p.controls = 2, [g]
    left, right = (fem.locate_dofs_topological(p.V, 1, p.tags.find(i)) for i in (LEFT, RIGHT))
    bcs = [fem.dirichletbc(g, left), fem.dirichletbc(p.constant(1), right, p.V)]
    return Problem(p.V, 0.5, bcs=bcs, initial=p.delta)


def moving_conditions(p):
    value = p.field(kind=("Lagrange", 2)) * ufl.cos(p.constant(4) * p.t) + p.constant(1) * p.x[1]
    bcs = [dolfrac.dirichlet(p.V, (np.exp, p.constant(0.5) ** 2)), p.wall(value)]
    return Problem(p.V, 0.8, bcs=bcs, initial=1, time=p.t)


def wave(p):
    return Problem(
        p.V,
        p.constant(1.6),
        bcs=[p.wall(p.constant(1) + p.t)],
        storage=p.field(),
        initial=p.x[0],
        velocity=p.field(),
        time=p.t,
    )


def other_derivatives(p):
    a, b, c, kappa = p.constant(0.4), p.constant(0.7), p.constant(1.0), p.field()

    def equation(u, v):
        tempered = Dt(u, {Symbol(lambda z: (z + 3) ** 0.6 - 3**0.6): b}) * v * dx
        viscous = 0.1 * kappa * inner(grad(Dt(u, RiemannLiouville(a))), grad(v)) * dx
        jumps = 0.01 * c * ufl.jump(Dt(u, 0.2).dx(0)) * ufl.jump(v.dx(0)) * ufl.dS
        return tempered + viscous + jumps + laplacian(u, v)

    return Problem(p.V, equation=equation, bcs=[p.wall(1)], initial=p.delta)


def uniform_order_field(p):
    return clamped(p.V, p.field(0.5, spread=0), initial=p.delta)


def varying_order(p):
    slope = p.constant(0.3)
    return clamped(p.V, p.field(0.4) + slope * p.x[0], storage=1 + slope, initial=p.delta)


CASES = [
    orders_and_weights,
    order_one,
    operator,
    storage,
    lumped,
    lumped_start,
    initial_values,
    interpolated,
    ritz,
    sources,
    from_nothing,
    plain_conditions,
    moving_conditions,
    wave,
    other_derivatives,
    uniform_order_field,
    varying_order,
]


def semilinear(p):
    alpha, q, gain = p.constant(0.6), p.field(), p.constant(2)

    def equation(u, v):
        return (Dt(u, alpha) + q * u + gain * u**3) * v * dx + laplacian(u, v)

    return Problem(p.V, equation=equation, bcs=[p.wall(p.constant(1))], initial=p.field())


def quasilinear(p):
    kappa, power, cooling = p.field(kind=("DG", 0)), p.constant(1.5), p.constant(0.7)

    def form(u, v):
        flux = kappa * (1 + u**2) ** power * grad(u) - ufl.as_vector([u**2, 0])
        return inner(flux, grad(v)) * dx + cooling * u**4 * v * ufl.ds

    wall = p.wall(ufl.sin(p.constant(3) * p.t + p.x[1]))
    return Problem(p.V, {0.4: 1, 1: p.constant(0.5)}, bcs=[wall], operator=form, time=p.t)


def changing_coefficients(p):
    speed, growth, rho = p.constant(2), p.constant(3), p.field()

    def equation(u, v):
        drift = ufl.cos(speed * p.t + p.x[0]) * u.dx(0)
        return ((1 + growth * p.t) * rho * Dt(u, 0.7) + drift) * v * dx + laplacian(u, v)

    beam = p.constant(2) * ufl.exp(-4 * (p.x[0] - speed * p.t) ** 2)
    return Problem(p.V, equation=equation, bcs=[p.wall(1)], initial=1, source=beam, time=p.t)


def sorption(p, **options):
    alpha, porosity, affinity, gain = p.constant(0.8), p.field(), p.constant(2), p.constant(1.2)

    def equation(u, v):
        stored = porosity * (1 + p.t) * u + affinity * u / (1 + u**2) ** 0.25
        return (gain + p.t) * Dt(stored, alpha) * v * dx + laplacian(u, v)

    wall = p.wall(p.constant(1) + p.t)
    return Problem(p.V, equation=equation, bcs=[wall], initial=p.field(), time=p.t, **options)


def lumped_sorption(p):
    return sorption(p, mass="lumped")


def storage_beside_a_derivative(p):
    order, weight, rho = p.constant(0.4), p.constant(0.8), p.field()

    def equation(u, v):
        immobile = Dt(ufl.exp(u), {RiemannLiouville(order): weight, 0.7: 1})
        return (Dt(u) + rho * immobile) * v * dx + laplacian(u, v)

    return Problem(p.V, equation=equation, bcs=[], initial=p.field(0.5), source=p.delta)


def storage_of_varying_order(p, **options):
    order, affinity = p.field(0.5), p.constant(0.5)

    def equation(u, v):
        return Dt(u + affinity * u**3, order) * v * dx + laplacian(u, v)

    data = {"initial": p.x[0], "source": p.constant(1)}
    return Problem(p.V, equation=equation, bcs=[p.wall(0)], **data, **options)


def lumped_storage_of_varying_order(p):
    return storage_of_varying_order(p, mass="lumped")


def capacity(p, **options):
    heat, rho = p.constant(0.8), p.field()

    def equation(u, v):
        return rho * (1 + heat * u**2) * Dt(u) * v * dx + laplacian(u, v)

    wall = p.wall(p.constant(1) + p.t)
    return Problem(p.V, equation=equation, bcs=[wall], initial=p.field(), time=p.t, **options)


def lumped_capacity(p):
    return capacity(p, mass="lumped")


def sine_gordon(p):
    alpha, damping, gravity = p.constant(1.7), p.constant(0.3), p.field(3)

    def equation(u, v):
        terms = Dt(u, alpha) + damping * Dt(u, 0.5) + gravity * ufl.sin(u)
        return terms * v * dx + laplacian(u, v)

    wall = p.wall(p.constant(1) * p.t**2)
    data = {"initial": p.x[0] * p.field(), "velocity": p.constant(2) * p.x[0], "time": p.t}
    return Problem(p.V, equation=equation, bcs=[wall], **data)


def cahn_hilliard(p):
    W = mixed(p.mesh, element(p.mesh), element(p.mesh))
    alpha, width, mobility = p.constant(0.7), p.constant(0.2), p.field(0.1)

    def equation(w, r):
        (c, mu), (v, q) = ufl.split(w), ufl.split(r)
        potential = (mu - c**3 + c) * q - width * inner(grad(c), grad(q))
        return (Dt(c, alpha) * v + mobility * inner(grad(mu), grad(v)) + potential) * dx

    initial = ufl.as_vector([p.field(0.5) * ufl.cos(3 * p.x[0]), 0])
    return Problem(W, equation=equation, bcs=[], initial=initial)


def navier_stokes(p):
    W = mixed(p.mesh, element(p.mesh, degree=2, shape=(2,)), element(p.mesh))
    alpha, viscosity, inflow = p.constant(0.8), p.field(0.3), p.constant(2)

    def equation(w, r):
        (u, pressure), (v, q) = ufl.split(w), ufl.split(r)
        inertia = inner(Dt(u, alpha) + grad(u) * u, v) + viscosity * inner(grad(u), grad(v))
        return (inertia - pressure * ufl.div(v) - q * ufl.div(u)) * dx

    value = ufl.as_vector([inflow * p.t * p.x[1], 0])
    bcs = [dolfrac.dirichlet(W.sub(0), value, p.tags.find(LEFT))]
    return Problem(W, equation=equation, bcs=bcs, time=p.t)


def tabulated(p):
    law = PiecewiseLinear([-1, 0.4, 0.8, 3], [0.0, 1.0, 3.0, 4.0])
    rate = PiecewiseLinear([0, 0.05, 0.2], [1.0, 3.0, 2.0])
    p.controls += [law, rate]

    def equation(u, v):
        return (Dt(u, 0.6) + law(u)) * v * dx + laplacian(u, v)

    return Problem(p.V, equation=equation, bcs=[], initial=p.x[0], source=(rate, p.delta))


STEPPED_CASES = [
    semilinear,
    quasilinear,
    changing_coefficients,
    sorption,
    lumped_sorption,
    storage_beside_a_derivative,
    storage_of_varying_order,
    lumped_storage_of_varying_order,
    capacity,
    lumped_capacity,
    sine_gordon,
    cahn_hilliard,
    navier_stokes,
    tabulated,
]


def entries(control):
    if isinstance(control, PiecewiseLinear):
        return control.values
    return control.x.array if isinstance(control, fem.Function) else control.value


def direction(control, rng):
    if not isinstance(control, fem.Function):
        return rng.uniform(0.5, 1, entries(control).shape)
    change = fem.Function(control.function_space)
    change.x.array[:] = np.random.default_rng([rng.integers(99), COMM.rank]).uniform(
        -0.5, 1, len(change.x.array)
    )
    change.x.scatter_forward()
    return change.x.array.copy()


def along(slope, change):
    if not isinstance(slope, fem.Function):
        return float(np.sum(slope * change))
    owned = slope.x.index_map.size_local * slope.function_space.dofmap.index_map_bs
    return COMM.allreduce(slope.x.array[:owned] @ change[:owned])
