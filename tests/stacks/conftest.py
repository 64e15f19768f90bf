import pytest

from daskcum._tuning import tuning


@pytest.fixture
def small_boxes(monkeypatch):
    """Cut even a small stack into several boxes and pieces."""
    monkeypatch.setattr(tuning, "box_values", 150)
    monkeypatch.setattr(tuning, "stack_piece_values", 200)


@pytest.fixture(params=["each window", "panes"])
def method(request, monkeypatch):
    monkeypatch.setattr(tuning, "panes_seconds", -1e9 if request.param == "panes" else 1e9)
