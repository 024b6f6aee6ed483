"""Where the pickles of 0.2 look for their class."""

from bfemjax.preparing.gaps import Gaps

__all__ = ["Gaps"]
