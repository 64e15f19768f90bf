import pytest

from daskcum._planning import batches


@pytest.fixture
def small_batches(monkeypatch):
    """Cut even a small stack into several batches and pieces."""
    monkeypatch.setattr(batches, "BATCH_VALUES", 150)
    monkeypatch.setattr(batches, "PIECE_VALUES", 200)


@pytest.fixture(params=["each window", "panes"])
def method(request, monkeypatch):
    monkeypatch.setattr(batches, "PANES_TIME", -1e9 if request.param == "panes" else 1e9)
