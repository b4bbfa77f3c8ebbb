"""Pictures of results. matplotlib is optional, and loads only when one is drawn."""

from typing import Any


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with `pip install matplotlib`, "
            "or install wlcp-plugin with its `plot` extra."
        ) from error
    return plt
