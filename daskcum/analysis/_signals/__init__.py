"""Signals: complex data, directions of arrival, and the separation of sources."""
