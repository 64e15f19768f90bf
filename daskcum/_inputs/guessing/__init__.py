"""Guess at text: its encoding, its separator, its header and what its cells mean."""
