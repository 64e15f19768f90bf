"""The view in a notebook. It takes its colours from the page, so it suits any theme."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from html import escape

from daskcum._layout import Layout

_SIDE = 104
_MOST_BLOCKS = 13
_ACCENT = "#3b8fd9"
_CELL = "padding:2px 12px 2px 0;text-align:left;vertical-align:top;background:none;border:none"


def _picture(layout: Layout) -> str:
    """Draw two modes of the block structure, with the stored part filled."""
    size = layout.block_size * -(-layout.side // _MOST_BLOCKS)
    edges = [
        round(1 + _SIDE * min(k, layout.n) / layout.n, 1) for k in range(0, layout.n + size, size)
    ]
    end, stroke = _SIDE + 1, 'stroke="currentColor" stroke-opacity="0.55"'
    outline = f"1,1 {end},1 {end},{end}" if layout.order > 1 else f"1,1 {end},1 {end},17 1,17"
    height = end if layout.order > 1 else 17
    across = edges if layout.order > 1 else [1, height]
    lines = itertools.chain((f"M{x} 1V{height}" for x in edges), (f"M1 {y}H{end}" for y in across))
    caption = f"{layout.side:,} block{'s' * (layout.side > 1)} a side"
    return (
        f'<svg width="{end + 1}" height="{height + 20}" role="img" style="flex:none" '
        f'aria-label="Block structure: {caption}; only the filled part is held">'
        f'<polygon points="{outline}" fill="{_ACCENT}" fill-opacity="0.6"/>'
        f'<path d="{"".join(lines)}" fill="none" {stroke}/>'
        f'<text x="{end / 2}" y="{height + 15}" text-anchor="middle" font-size="11" '
        f'fill="currentColor">{caption}</text></svg>'
    )


def _text(text: str) -> str:
    # A dollar sign on its own cannot start a formula in the notebook's MathJax.
    return escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def card(title: str, state: str, facts: Mapping[str, str], layout: Layout | None = None) -> str:
    rows = "".join(
        f'<tr style="background:none"><th style="{_CELL};font-weight:normal;opacity:0.7;'
        f'white-space:nowrap">{_text(name)}</th><td style="{_CELL};overflow-wrap:anywhere">'
        f"{_text(value)}</td></tr>"
        for name, value in facts.items()
    )
    return (
        '<div class="daskcum" style="display:inline-block;max-width:46em;padding:8px 14px;'
        'border:1px solid rgba(128,128,128,0.45);border-radius:6px">'
        f'<div style="margin-bottom:6px"><b>daskcum.{title}</b> <span style="margin-left:6px;'
        f'padding:1px 8px;border:1px solid {_ACCENT};border-radius:9px;font-size:85%">{state}'
        '</span></div><div style="display:flex;gap:16px;align-items:center">'
        f'<table style="margin:0;border:none;table-layout:auto;color:inherit">{rows}</table>'
        f"{_picture(layout) if layout else ''}</div></div>"
    )
