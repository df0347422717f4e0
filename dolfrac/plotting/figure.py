"""A matplotlib figure that a notebook shows, although pyplot has never been imported."""

import io

from matplotlib.figure import Figure

from dolfrac.notebook import notebook_shell

DOTS_PER_INCH = 110


class NotebookFigure(Figure):
    """A figure that displays itself in a notebook, and is an ordinary one everywhere else."""

    _is_shown = False

    def _ipython_display_(self) -> None:
        from IPython.display import display

        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=DOTS_PER_INCH)
        display({"image/png": picture.getvalue(), "text/plain": repr(self)}, raw=True)
        self._is_shown = True

    def show_after_cell(self) -> None:
        """In a notebook, appear when the cell ends, unless the cell shows the figure itself."""
        shell = notebook_shell()

        def show() -> None:
            shell.events.unregister("post_execute", show)
            if not self._is_shown:
                self._ipython_display_()

        if shell:
            shell.events.register("post_execute", show)
