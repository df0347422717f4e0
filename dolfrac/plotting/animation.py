"""Saving a figure, and the changes that make its later frames, as an animated GIF."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

# Slow enough to read the time, and fast enough to be seen as motion.
_FRAMES_PER_SECOND = 8

LaterFrames = list[Callable[[], None]]
"""For each frame after the first, the call that changes a figure to it. A still has none."""


def save_animation(figure: Any, later: LaterFrames, path: Path, dpi: float) -> None:
    """Write the figure as it stands and each later frame. The file is opened only at the end."""
    from matplotlib import rc_context
    from matplotlib.animation import PillowWriter

    # The writer's own context manager would write the frames so far even after an error.
    writer = PillowWriter(fps=_FRAMES_PER_SECOND)
    writer.setup(figure, path, dpi)
    # Cropping a frame, or laying it out again, would move its axes.
    with rc_context({"savefig.bbox": None}):
        writer.grab_frame()
        figure.set_layout_engine("none")
        for change in later:
            change()
            writer.grab_frame()
    writer.finish()
