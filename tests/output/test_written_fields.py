"""Every shape and family of element is read back from its file with the values that it had."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, io

import dolfrac
from dolfrac.stack import VERSION

from support.problems import box, element, mixed, space
from support.readers import read

Variant = basix.LagrangeVariant
SHAPES = [(), (1,), (2,), (3,), (5,), (1, 1), (2, 2), (2, 3), (3, 2), (3, 3), (4, 4), (2, 2, 2)]


def linear_field(shape, x, symmetric=False):
    """A field that every element of degree 1 holds, with a row for each point."""
    levels = 1.0 + np.arange(np.prod(shape, dtype=int)).reshape(shape)
    levels = levels + levels.T if symmetric else levels
    return np.multiply.outer(1 + x[:, 0] - 2 * x[:, 1], levels)


def as_read(values):
    """ParaView takes a vector for one of three entries, and a tensor for a 3 × 3 one.

    A vector of one entry is a scalar.
    """
    if values.shape[1:] == (1,):
        return values
    widths = [(0, 0)] + [(0, max(3 - length, 0)) for length in values.shape[1:]]
    return np.pad(values, widths).reshape(len(values), -1)


def assert_reads_back(path, V, fields):
    """`fields` has for each name the function of the points that gives its values."""
    u = fem.Function(V, name="u")
    parts = u.split() if V.ufl_element().is_mixed else [u]
    for part, exact in zip(parts, fields.values(), strict=True):
        size = exact(np.zeros((1, 3))).size
        part.interpolate(lambda x, exact=exact, size=size: exact(x.T).reshape(-1, size).T)
    dolfrac.write(u, path)
    for name, exact in fields.items():
        [(_, x, values)] = read(path, name)
        x = np.array(x)
        np.testing.assert_allclose(np.reshape(values, (len(x), -1)), as_read(exact(x)), atol=1e-11)


@pytest.mark.parametrize("suffix", [".bp", ".xdmf"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.slow_unless(shape=[(2, 2)])
@pytest.mark.parallel_if(shape=[(2, 2)])
def test_every_shape(folder, suffix, shape):
    V = space(n=2, shape=shape or None)
    if suffix == ".xdmf" and len(shape) > 2:
        with pytest.raises(ValueError, match="no tensor with 3 indices"):
            dolfrac.Writer(folder / "u.xdmf", V)
        return
    assert_reads_back(folder / f"u{suffix}", V, {"u": lambda x: linear_field(shape, x)})


@pytest.mark.parametrize("suffix", [".bp", ".xdmf"])
@pytest.mark.parametrize(("cell", "dim"), [("triangle", 2), ("tetrahedron", 3)])
@pytest.mark.slow
def test_a_symmetric_tensor(folder, suffix, cell, dim):
    domain, shape = box(cell, 1), (dim, dim)
    V = fem.functionspace(domain, element(domain, shape=shape, symmetry=True))
    exact = linear_field(shape, np.zeros((1, 3)), symmetric=True)
    problem = dolfrac.Problem(V, 1, bcs=[], initial=exact[0])
    dolfrac.write(dolfrac.solve(problem, 1), folder / f"u{suffix}")
    [(_, x, values)] = read(folder / f"u{suffix}")
    np.testing.assert_allclose(values, as_read(exact).repeat(len(x), axis=0), atol=1e-9)


@pytest.mark.skipif(VERSION < (0, 11), reason="DOLFINx gives it two shapes before 0.11")
@pytest.mark.slow
def test_a_symmetric_tensor_in_a_mixed_space(folder):
    domain = box(n=2)
    V = mixed(domain, element(domain), element(domain, "DG", shape=(2, 2), symmetry=True))
    problem = dolfrac.Problem(
        V,
        equation=lambda u, v: ufl.inner(dolfrac.Dt(u), v) * ufl.dx,
        bcs=[],
        initial=[7, 1, 2, 2, 3],
    )
    dolfrac.write(dolfrac.solve(problem, 1), folder / "u.bp")
    for name, exact in ("u_0", [7]), ("u_1", [1, 2, 0, 2, 3, 0, 0, 0, 0]):
        [(_, x, values)] = read(folder / "u.bp", name)
        np.testing.assert_allclose(np.reshape(values, (len(x), -1)), [exact] * len(x), atol=1e-9)


FAMILIES = {
    "Legendre": ("triangle", "DG", 1, {"lagrange_variant": Variant.legendre}),
    "Bernstein": ("triangle", "P", 3, {"lagrange_variant": Variant.bernstein}),
    "Gauss nodes": ("quadrilateral", "DG", 2, {"lagrange_variant": Variant.gl_centroid}),
    "Crouzeix-Raviart": ("triangle", "CR", 1, {}),
    "Raviart-Thomas": ("triangle", "RT", 2, {}),
    "BDM": ("triangle", "BDM", 1, {}),
    "Nedelec": ("tetrahedron", "N2curl", 1, {}),
    "Regge": ("triangle", "Regge", 1, {}),
    "serendipity": ("quadrilateral", "S", 2, {}),
    "DPC": ("quadrilateral", "DPC", 1, {"discontinuous": True}),
    "macro": ("triangle", "iso", 1, {}),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow_unless(name="Legendre")
@pytest.mark.parallel_if(name="Raviart-Thomas")
def test_every_family(folder, name):
    cell, family, degree, options = FAMILIES[name]
    V = fem.functionspace(box(cell, 2), basix.ufl.element(family, cell, degree, **options))
    shape = tuple(V.value_shape)
    assert_reads_back(folder / "u.bp", V, {"u": lambda x: linear_field(shape, x, len(shape) == 2)})


@pytest.mark.parametrize("suffix", [".bp", ".xdmf"])
@pytest.mark.parallel
def test_a_series_that_cannot_be_written_leaves_the_old_one(folder, monkeypatch, suffix):
    V, path = space(n=2), folder / f"u{suffix}"
    u = fem.Function(V, name="u")
    u.x.array[:] = 3
    dolfrac.write(u, path, 0.5)
    points = fem.functionspace(V.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    with pytest.raises(ValueError, match="needs basis functions"):
        dolfrac.Writer(path, points)

    def refuse(*_):
        raise RuntimeError("cannot write this element")

    monkeypatch.setattr(io.VTXWriter, "write", refuse)
    monkeypatch.setattr(io.XDMFFile, "write_function", refuse)
    with pytest.raises(RuntimeError, match="this element"):
        dolfrac.write(u, path)
    [(t, _, values)] = read(path)
    assert t == 0.5
    assert (np.array(values) == 3).all()
    assert {entry.stem for entry in folder.iterdir()} == {"u"}


@pytest.mark.parallel
def test_what_has_no_values_to_read_is_refused(folder):
    q = fem.Function(
        fem.functionspace(box(n=2), basix.ufl.quadrature_element("triangle", degree=2))
    )
    for read_it in lambda: dolfrac.evaluate(q, [[0.3, 0.4]]), lambda: dolfrac.plot(q):
        with pytest.raises(ValueError, match="needs basis functions"):
            read_it()
    with pytest.raises(TypeError, match="a Solution or a Function"):
        dolfrac.write(np.ones(3), folder / "u.bp")
