"""Summaries of version 1, which kept the warnings of failed checks, and not their names."""

from imdac.output.storage.records import Record

_PHRASES = {
    "goodness of fit": "model does not fit these data",
    "serial dependence": "Serial dependence: neighbouring values",
    "dependence in magnitude": "Serial dependence: neighbouring magnitudes",
    "blocks agree": "The blocks disagree",
    "like the training data": "These data are unlike the emulator's training data",
    "rounding": "The data are heavily rounded",
}


def migrated(record: Record) -> Record:
    """Return the record as version 2 would have it."""
    warnings = " ".join(map(str, record["warnings"]))
    return record | {"failed": [name for name, phrase in _PHRASES.items() if phrase in warnings], "gaps": []}
