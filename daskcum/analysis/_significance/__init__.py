"""Tests of Gaussianity, of independence and of equality."""
