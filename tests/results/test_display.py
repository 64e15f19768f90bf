"""The HTML view and the plots."""

import shutil
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import daskcum as dc
from tests.oracles import skewed

MARKUP = "<img src=x onerror=window.ran=1>"
NAMES = [MARKUP, r"$\bad{$", "c"]
X = skewed(200, 3)
RESULT = dc.cumulants(dict(zip(NAMES, X.T, strict=True)), errors=True, block_size=2)


@pytest.mark.skipif(not shutil.which("chromium"), reason="no Chromium: .ci/run installs it")
def test_a_browser_shows_markup_as_text_in_the_colour_of_the_theme():
    views = "".join(each._repr_html_() for each in (RESULT, RESULT[4], dc.plan(X)))
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page = browser.new_page()
        for colour in ("rgb(10, 10, 10)", "rgb(240, 240, 240)"):
            page.set_content(f'<body style="color:{colour}">{views}</body>')
            assert page.inner_text("body").count(MARKUP) == 2
            assert (page.locator("img").count(), page.evaluate("window.ran")) == (0, None)
            assert page.locator("svg").count() == 3
            colours = page.eval_on_selector_all("td", "e => e.map(c => getComputedStyle(c).color)")
            assert set(colours) == {colour}
        browser.close()


def drawn(function, *arguments):
    figure, axes = plt.subplots()
    assert function(*arguments, ax=axes) is axes
    figure.canvas.draw()  # a name that is read as a formula fails here
    return axes


def test_a_heat_map_diverges_from_zero():
    axes = drawn(dc.plot.heatmap, RESULT[4], "c", 1)
    (image,), values = axes.images, RESULT[4].to_numpy()[2, 1]
    np.testing.assert_array_equal(image.get_array(), values)
    assert image.get_clim() == (-np.abs(values).max(), np.abs(values).max())
    assert axes.get_xticklabels()[0].get_text() == MARKUP
    with pytest.raises(ValueError, match="two modes free"):
        dc.plot.heatmap(RESULT[4], "c")


def test_the_largest_entries_have_error_bars():
    axes = drawn(dc.plot.top_entries, RESULT[3], 4)
    values, (low, high) = RESULT[3].packed(), RESULT[3].interval()
    largest = np.argsort(-np.abs(values))[:4]
    assert [bar.get_width() for bar in axes.patches] == values[largest].tolist()
    ends = [line[:, 0] for line in axes.collections[0].get_segments()]
    np.testing.assert_allclose(ends, np.column_stack([low.packed(), high.packed()])[largest])


def test_a_heatmap_marks_the_entries_that_are_not_zero():
    x = np.random.default_rng(0).normal(size=(4000, 4))
    x[:, 3] += x[:, 1]
    second = dc.cumulants(x, 2, errors=True)[2]
    (dots,) = drawn(dc.plot.heatmap, second).collections
    assert dots.get_offsets().tolist() == [[0, 0], [1, 1], [3, 1], [2, 2], [1, 3], [3, 3]]
    assert not dc.plot.heatmap(second, level=False).collections
    assert not dc.plot.heatmap(dc.cumulant(x, 2)).collections
    with pytest.raises(ValueError, match="errors=True"):
        dc.plot.heatmap(dc.cumulant(x, 2), level=0.9)


@pytest.mark.parametrize("lazy", [False, True])
def test_an_entry_of_a_stack_has_its_band_its_bars_or_its_dots(lazy):
    x = np.random.default_rng(0).normal(size=(600, 2, 3, 2))
    x[:, 1, 2] += 1
    options = {"order": 2, "errors": True, "lazy": lazy}
    windows = dc.cumulants(x[:, 0, 0], window=200, step=100, **options)
    low, high = (end.entry(0, 1).to_numpy() for end in windows.interval(0.9))
    axes = dc.plot.entry(windows, 0, 1, level=0.9, label="$a$")
    np.testing.assert_allclose(axes.lines[0].get_ydata(), windows.entry(0, 1))
    outline = axes.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(outline), np.unique([low, high]))

    groups = dc.cumulants(x[:, 0, 0], by=["$^", "b"] * 300, **options)
    bars = drawn(dc.plot.entry, groups, 1).collections[0].get_segments()
    np.testing.assert_allclose(np.array(bars)[..., 1].T, [e.entry(1) for e in groups.interval()])

    cells = dc.cumulants(x, dim=0, keep=(1, 2), **options)
    mesh, dots = dc.plot.entry(cells, 0, level=0.999).collections
    np.testing.assert_allclose(mesh.get_array(), x[..., 0].mean(axis=0))
    assert dots.get_offsets().tolist() == [[2, 1]]


def test_non_gaussianity_by_order_and_over_windows():
    (line,) = drawn(dc.plot.non_gaussianity, dc.cumulants([0, 0, 0, 4])).lines
    np.testing.assert_allclose(line.get_xydata(), [[3, 2 / 3**0.5], [4, 2 / 3]])
    lines = drawn(dc.plot.non_gaussianity, dc.rolling(X, window=100, step=50)).lines
    assert [list(line.get_xdata()) for line in lines] == [[0, 50, 100]] * 2


def test_the_block_structure():
    for each in (RESULT, RESULT[3], dc.plan(X, block_size=2)):
        assert list(drawn(dc.plot.blocks, each).get_xticks()) == [0, 2, 3]


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"daskcum\[plot\]"):
        dc.plot.blocks(RESULT)
