"""Checks of the user's forms that DOLFINx leaves out, and their quadrature degrees."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh, exterior_facet_indices
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_pre_traversal

from dolfrac.geometry.cells import facet_neighbours, require_one_facet_type
from dolfrac.model.space.fields import degree_of
from dolfrac.model.symbolic.cached import terminals
from dolfrac.parallel import anywhere


def require_mesh(mesh: Mesh, name: str, expression: Any) -> None:
    """Refuse a form or expression of which any part lives on another mesh."""
    domains = {q.function_space.mesh.ufl_domain() for q in terminals(expression, fem.Function)}
    domains |= {q._domain for q in extract_type(expression, ufl.classes.GeometricQuantity)}
    if isinstance(expression, ufl.Form):
        domains |= {integral.ufl_domain() for integral in expression.integrals()}
    if domains - {mesh.ufl_domain()}:
        raise ValueError(
            f"{name} belongs to another mesh than V; rebuild it on V.mesh, or transfer it with "
            "Function.interpolate_nonmatching"
        )


def require_form(V: fem.FunctionSpace, name: str, form: ufl.Form, rank: int) -> None:
    """Refuse a form that is not of this rank on V, or that would skip its tags. Collective."""
    require_mesh(V.mesh, name, form)
    arguments = form.arguments()
    numbers = [argument.number() for argument in arguments]
    if numbers != list(range(rank)):
        wanted = "a linear form in a TestFunction" if rank == 1 else "a bilinear form"
        found = " and ".join("a TrialFunction" if n else "a TestFunction" for n in numbers)
        raise ValueError(
            f"{name} must be {wanted}, but it holds {found or 'no test or trial function'}"
        )
    if any(argument.ufl_function_space() != V for argument in arguments):
        raise ValueError(f"{name} has a test or trial function from another space or mesh than V")
    if rank == 1:
        require_linear(name, form)
    for integral in form.integrals():
        _require_domain(V.mesh, name, integral)


def is_multilinear(form: ufl.Form) -> bool:
    """Whether each term is linear in each test and trial function, by FFCx's own test.

    Unlike `ufl.lhs`, this test accepts a trial function inside a conditional.
    """
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments(), False)
    except (ArityMismatch, ValueError):  # Some UFL versions fail to word the first.
        return False
    return True


def require_linear(name: str, form: ufl.Form) -> None:
    """Refuse a form that is not linear in its test function.

    FFCx would raise something that is no `Exception`, and leave the form locked in its cache.
    """
    if not is_multilinear(form):
        raise ValueError(
            f"{name} must be linear in the test function, but some term lacks that or holds it "
            "in a power or a function"
        )


def _require_domain(mesh: Mesh, name: str, integral: ufl.Integral) -> None:
    kind = integral.integral_type()
    tags = integral.subdomain_data()
    topology = mesh.topology
    if "facet" in kind:
        require_one_facet_type(mesh, f"an integral over facets in {name}")
    if mesh.comm.size > 1 and kind in ("interior_facet", "exterior_facet"):
        _require_ghosts(mesh, name, kind, tags)
    if hasattr(tags, "topology"):
        require_tags(mesh, f"the measure in {name}", tags, topology.dim if kind == "cell" else None)
    ids = integral.subdomain_id()
    for tag in ids if isinstance(ids, tuple) else (ids,):
        if isinstance(tag, str):
            continue
        domains = get_integration_domains(fem.IntegralType[kind], tags, [tag])
        if not anywhere(mesh.comm, any(len(found) for label, found in domains if label == tag)):
            raise ValueError(
                f"{name} integrates over tag {tag}, which marks no {kind.replace('_', ' ')}; "
                "check the tag and the measure's subdomain_data"
            )


def _require_ghosts(mesh: Mesh, name: str, kind: str, tags: Any) -> None:
    """Refuse a facet integral that the missing ghost cells of some partitions would spoil."""
    topology = mesh.topology
    (facets, neighbours) = facet_neighbours(mesh)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    if kind == "interior_facet":
        present = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
        spoiled = present[facets] < neighbours[facets]
    else:
        # In 1D, DOLFINx takes the boundaries between ranks for exterior facets.
        exterior = exterior_facet_indices(topology)
        chosen = (
            exterior if not hasattr(tags, "indices") else np.intersect1d(exterior, tags.indices)
        )
        spoiled = neighbours[chosen] > 1
    if anywhere(mesh.comm, spoiled.any()):
        raise ValueError(
            f"{name} has an integral over {kind.replace('_', ' ')}s, which on this mesh needs "
            "ghost cells; build the mesh with GhostMode.shared_facet, or use FacetDelta"
        )


def require_tags(mesh: Mesh, name: str, tags: Any, dim: int | None) -> None:
    """Refuse mesh tags from another mesh, or on entities of another dimension."""
    if tags._cpp_object.topology is not mesh.topology._cpp_object:
        raise ValueError(f"{name} has tags from another mesh than V")
    if dim is not None and tags.dim != dim:
        raise ValueError(f"{name} needs tags on entities of dimension {dim}, got {tags.dim}")


def refresh_ghosts(expression: Any) -> None:
    """Bring the ghost values of all coefficients up to date. Collective."""
    # A form remembers its coefficients, where a search would cost more than a small assembly.
    is_form = isinstance(expression, ufl.Form)
    for function in expression.coefficients() if is_form else terminals(expression, fem.Function):
        function.x.scatter_forward()


def is_rough(expression: Any) -> bool:
    """Whether an expression may have a jump or a kink inside a cell."""
    rough = (ufl.classes.Conditional, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue)
    return any(isinstance(node, rough) for node in unique_pre_traversal(expression))


def is_polynomial(expression: Any) -> bool:
    """Whether an expression is surely a polynomial in each cell."""
    other = (
        ufl.classes.MathFunction,
        ufl.classes.BesselFunction,
        ufl.classes.Atan2,
        ufl.classes.Division,
        ufl.classes.Power,
    )
    nodes = unique_pre_traversal(expression)
    return not is_rough(expression) and not any(isinstance(node, other) for node in nodes)


def estimated_degree(expression: Any) -> int:
    """UFL's estimate of the polynomial degree."""
    degree = ufl.algorithms.estimate_total_polynomial_degree(expand_derivatives(expression))
    return int(np.max(degree))


def with_fixed_degrees(form: ufl.Form) -> ufl.Form:
    """The form with the quadrature degrees that FFCx would choose, so that rewriting keeps them."""
    # FFCx adds up the integrands that share a measure, and takes the degree of their sum.
    groups: dict[Any, list[ufl.Integral]] = {}
    for integral in form.integrals():
        measure = integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())
        groups.setdefault(measure, []).append(integral)
    integrals = []
    for group in groups.values():
        metadata = dict(group[0].metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            metadata["quadrature_degree"] = default_degree(ufl.Form(group))
        integrals += [integral.reconstruct(metadata=metadata) for integral in group]
    return ufl.Form(integrals)


def default_degree(form: ufl.Form) -> int:
    """The highest quadrature degree that FFCx would choose for a form."""
    data = ufl.algorithms.compute_form_data(
        form,
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_apply_geometry_lowering=True,
        preserve_geometry_types=(ufl.classes.Jacobian,),
        do_append_everywhere_integrals=False,
    )
    integrals = [integral for measure in data.integral_data for integral in measure.integrals]
    degrees = [np.max(integral.metadata()["estimated_polynomial_degree"]) for integral in integrals]
    return int(max(degrees, default=0))


def mass_degree(V: fem.FunctionSpace, storage: Any) -> int:
    """The quadrature degree of the mass matrix."""
    form = storage * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(V.mesh)
    # UFL takes a conditional for a constant.
    return max(default_degree(form), rough_degree(V) if is_rough(storage) else 0)


def rough_degree(V: fem.FunctionSpace) -> int:
    """The quadrature degree for a field that may jump inside a cell."""
    return 2 * degree_of(V) + 6
