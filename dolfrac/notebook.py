"""Whether dolfrac runs in a notebook."""

import sys
from typing import Any


def notebook_shell() -> Any:
    """The IPython shell of a Jupyter kernel, or None anywhere else."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    return shell if hasattr(shell, "kernel") else None
