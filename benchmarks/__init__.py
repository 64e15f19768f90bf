"""Benchmarks. Each gives a Markdown table for the page on performance."""
