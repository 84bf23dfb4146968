"""The shuffle of data that outgrow memory."""

import numpy as np
from scipy import stats

from imdac.observations import spool


def test_a_sorted_stream_is_shuffled_uniformly_on_disk(monkeypatch):
    monkeypatch.setattr(spool, "CHUNK", 1000)
    rows = spool.Spool()
    for piece in np.array_split(np.arange(20_000.0), 7):
        rows.append(piece)
    shuffled = np.concatenate(list(rows.shuffled(0)))
    assert np.array_equal(np.sort(shuffled), np.arange(20_000))
    assert (
        stats.kstest((shuffled.reshape(-1, 100).mean(axis=1) - 9999.5) / (20_000 / np.sqrt(1200)), "norm").pvalue > 1e-3
    )
