"""Where the pickles of 0.1 and 0.2 look for their classes."""

from bfemjax.model.results import Fit, Selection

__all__ = ["Fit", "Selection"]
