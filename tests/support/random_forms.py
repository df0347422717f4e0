"""Random formulas, each as UFL and as NumPy, which takes every number for a real one."""

import operator
from types import SimpleNamespace

import numpy as np
import ufl

UFL = SimpleNamespace(
    where=ufl.conditional,
    less=ufl.lt,
    sqrt=ufl.sqrt,
    tanh=ufl.tanh,
    least=ufl.min_value,
    most=ufl.max_value,
    # UFL's own abs(abs(b)) has no value.
    abs=lambda b: b if isinstance(b, ufl.classes.Abs) else abs(b),
    power=operator.pow,
)
NUMPY = SimpleNamespace(
    where=np.where,
    less=np.less,
    sqrt=np.sqrt,
    tanh=np.tanh,
    least=np.minimum,
    most=np.maximum,
    abs=np.abs,
    power=np.float_power,
)


def _whole(rng):
    return int(rng.integers(1, 7))


def _choice(rng, options):
    return options[rng.integers(len(options))]


def positive(rng, names, depth=2):
    """A function of (library, variables) that is positive wherever those variables are.

    Most leaves are whole numbers, or switches between two of them.
    """
    name, m, n = _choice(rng, names), _whole(rng), _whole(rng)
    edge = float(rng.uniform(0.3, 0.7))

    def switch(lib, at):
        return lib.where(lib.less(at[name], edge), m, m + n)

    if not depth:
        return _choice(
            rng,
            [
                switch,
                switch,
                lambda lib, at: at[name],
                lambda lib, at: lib.abs(at[name] - edge),
                lambda lib, at: m * at[name] + n,
            ],
        )
    a, b = (positive(rng, names, depth - 1) for _ in range(2))
    exponent = _choice(rng, [-2, -1, 2, 3, 0.7, 1.5])
    return _choice(
        rng,
        [
            lambda lib, at: a(lib, at) + b(lib, at),
            lambda lib, at: a(lib, at) * b(lib, at),
            lambda lib, at: a(lib, at) / b(lib, at),
            lambda lib, at: (a(lib, at) + m) / switch(lib, at),
            lambda lib, at: lib.power(a(lib, at), exponent),
            lambda lib, at: lib.sqrt(a(lib, at)),
            lambda lib, at: lib.tanh(a(lib, at)),
            lambda lib, at: lib.abs(at[name] + lib.abs(a(lib, at))),
            lambda lib, at: lib.least(a(lib, at), m + 0.5),
            lambda lib, at: lib.most(a(lib, at), m + 0.5),
            lambda lib, at: lib.where(lib.less(at[name], edge), a(lib, at), n),
        ],
    )


def affine(rng, names):
    """A function that is affine in u, with coefficients in these variables."""
    a, b, m = positive(rng, names, 1), positive(rng, names, 0), _whole(rng)
    return _choice(
        rng,
        [
            lambda lib, at: (at["u"] - m) / b(lib, at),
            lambda lib, at: (a(lib, at) * at["u"] + m) / b(lib, at),
            lambda lib, at: lib.where(lib.less(at["x"], 0.5), at["u"], m) / b(lib, at),
        ],
    )


def plus(*terms):
    return lambda lib, at: sum(term(lib, at) for term in terms)


def of_u(rng, names):
    """A nonlinear function of u whose slope is not zero by its form."""
    rest, exponent = positive(rng, ["u", "u", *names]), _choice(rng, [2, 3, 0.7])
    return lambda lib, at: lib.power(lib.abs(at["u"]), exponent) + rest(lib, at)
