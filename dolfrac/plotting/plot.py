"""`plot`: check the arguments, draw on rank 0, and save or show the picture."""

import os
from typing import Any

import numpy.typing as npt
from dolfinx import fem

from dolfrac.checks import brief
from dolfrac.inverse.result import Fit
from dolfrac.model.problem import definition_of
from dolfrac.parallel import collective, prepare_path
from dolfrac.plotting.animation import save_animation
from dolfrac.plotting.fields import sampled_fields
from dolfrac.plotting.fits import sampled_fit
from dolfrac.solution import Solution


def plot(
    what: Solution | fem.Function | Fit,
    path: str | os.PathLike[str] | None = None,
    times: npt.ArrayLike | None = None,
    *,
    window: npt.ArrayLike | None = None,
    log: bool = False,
    mesh: bool = False,
) -> Any:
    """Draw a solution, a function or a fit with matplotlib. It needs no display. Collective.

    The ranks evaluate a field on a raster, so any cell type and degree works. A vector field is
    drawn by its magnitude, and each field of a mixed space has panels of its own. A fit has the
    data and the model of each experiment, with the residuals below, and then each fitted Function
    or `PiecewiseLinear` beside its start. Functions at knots are drawn at up to three of them.

    A 3D field is drawn as slices, on the three planes through the centre of the mesh's bounding
    box or of the `window`. The slices of one field and time share a colour scale.

    If `path` ends in `.gif`, a solution becomes an animation with a frame for each time, whose axes
    and colour scales stay fixed. A function or a fit gives one frame.

    Args:
        what: A solution, one function, or the result of `fit`.
        path: Where to save the picture, in the format that its suffix names. Without one, a
            notebook shows the picture when the cell ends.
        times: The times of a solution to draw. Default: up to six of `solution.times`, or three
            in 3D, or 51 in an animation.
        window: The part of a field to zoom into: `(x0, x1)` in 1D, `(x0, x1, y0, y1)` in 2D, and
            `(x0, x1, y0, y1, z0, z1)` in 3D. There two equal limits pick that one plane.
        log: Whether magnitudes are drawn on a logarithmic scale. A field gets up to six decades.
        mesh: Whether to draw the cells or their cuts, as far as they are larger than a sample.

    Returns:
        The `matplotlib.figure.Figure` on rank 0, and None on the other ranks. That of an
        animation shows the last frame.
    """
    if isinstance(what, Fit):
        if times is not None or window is not None or mesh:
            raise ValueError(
                "times, window and mesh are for a field; plot result.solution for that"
            )
        comm = definition_of(what.experiments[0].problem).comm
    elif isinstance(what, Solution | fem.Function):
        comm = (what.V if isinstance(what, Solution) else what.function_space).mesh.comm
    else:
        raise TypeError(f"plot draws a Solution, a Function or a Fit, got {brief(what)}")
    with collective(comm):
        try:
            from dolfrac.plotting.figure import DOTS_PER_INCH, NotebookFigure
        except ImportError as error:
            raise ImportError("plot needs matplotlib; install the extra dolfrac[plot]") from error
    target = None if path is None else prepare_path(comm, path)
    animated = target is not None and target.suffix.lower() == ".gif"
    draw = (
        sampled_fit(what, log)
        if isinstance(what, Fit)
        else sampled_fields(what, times, window, log, mesh, animated)
    )
    figure = None
    with collective(comm):
        if comm.rank == 0:
            figure = NotebookFigure(layout="constrained")
            later = draw(figure) or []
            if target is None:
                figure.show_after_cell()
            elif animated:
                save_animation(figure, later, target, DOTS_PER_INCH)
            else:
                figure.savefig(target, dpi=DOTS_PER_INCH)
    return figure
