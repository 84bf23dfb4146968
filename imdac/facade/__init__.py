"""The objects that users hold. Released pickles name `_unpickled` here."""

from imdac.facade.fit import Fit, Summaries, _unpickled, restored, result_of

__all__ = ["Fit", "Summaries", "_unpickled", "restored", "result_of"]
