"""Whole powers as products. FFCx turns a power into a call of `pow`, which costs far more."""

from typing import Any

import ufl
from ufl import classes

from dolfrac.model.symbolic.rewriting import Rewriter, rebuilt

# Up to this exponent, repeated squaring is faster and no less accurate.
_HIGHEST = 16


def with_products(form: ufl.Form) -> ufl.Form:
    """Rewrite the whole powers in a form as products. Its quadrature degrees should be fixed."""
    return _PowersAsProducts().applied_to(form)


class _PowersAsProducts(Rewriter):
    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        is_whole = isinstance(exponent, classes.ScalarValue) and float(exponent).is_integer()
        if not is_whole or not 1 < abs(float(exponent)) <= _HIGHEST:
            return rebuilt(node, base, exponent)
        product = _repeated_product(base, abs(int(float(exponent))))
        return product if float(exponent) > 0 else 1.0 / product


def _repeated_product(base: Any, count: int) -> Any:
    if count == 1:
        return base
    half = _repeated_product(base, count // 2)
    return half * half * base if count % 2 else half * half
