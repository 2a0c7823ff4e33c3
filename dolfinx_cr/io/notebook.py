"""Figures that appear once in a Jupyter notebook, wherever in a cell they are drawn."""

import io
import sys
from typing import Any


def _inline_shell() -> Any:
    """Return the kernel's shell if it shows Matplotlib's figures as pictures, and else None."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel"):
        return None
    import matplotlib

    return shell if "inline" in matplotlib.get_backend() else None


def new_figure() -> Any:
    """Return a figure. In a notebook pyplot knows it, and shows it at the end of the cell."""
    if _inline_shell() is None:
        from matplotlib.figure import Figure  # Slow to import, and most runs never draw.

        return Figure(layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def show_once(figure: Any) -> None:
    """Keep a figure that is the value of a cell from being shown again at the end of that cell."""
    if (shell := _inline_shell()) is None:
        return
    shown: list[object] = []

    def show() -> None:
        picture, is_stale = io.BytesIO(), figure.stale
        figure.savefig(picture, format="png", bbox_inches="tight")
        # Each drawing moves the layout a little, so the figure's own flag tells of changes.
        state = [shell.get_parent().get("msg_id")]
        if shown != state or is_stale:
            sys.modules["IPython.display"].display_png(picture.getvalue(), raw=True)
        shown[:], figure.stale = state, False

    figure._ipython_display_ = show
