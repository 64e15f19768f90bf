"""Every option with every other: it gives the naive answer, or is refused for a listed reason."""

import itertools
import math
import random
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import pytest

import daskcum as dc
from daskcum import _refusals as refusals
from daskcum._tuning import tuning
from tests.oracles import indices, least_squares_residuals, skewed
from tests.precise import partitions
from tests.processes import ROOT

T, N, ORDER = 120, 3, 4
RNG = np.random.default_rng(23)
CLEAN = skewed(2 * T, N, seed=23).reshape(T, 2, N) + np.array([0, 3, -1])
GAPS = np.where(RNG.random(CLEAN.shape) < 0.06, np.nan, CLEAN)
ONE_GAP = CLEAN.copy()
ONE_GAP[7, 0, 1] = np.nan
FIRST_KEY, SECOND_KEY = RNG.integers(2, size=(2, T))
WEIGHTS = {"none": None, "counts": RNG.integers(1, 4, T), "relative": RNG.uniform(0.2, 2, T)}
MATRIX = np.array([[1.0, 0.0, -0.5], [0.3, 2.0, 1.0]])
ESTIMATORS = {
    "cumulant": dc.cumulants,
    "kstat": dc.kstats,
    "moment": dc.moments,
    "central_moment": partial(dc.moments, central=True),
}
MEMBERS = {
    "single": {},
    "by": {"by": FIRST_KEY},
    "two keys": {"by": [FIRST_KEY, SECOND_KEY]},
    "keep": {"keep": 1},
    "window": {"window": 70, "step": 25},
    "halflife": {"halflife": 40, "step": 60},
    "window by": {"by": FIRST_KEY, "window": 45, "step": 12},
    "halflife by": {"by": FIRST_KEY, "window": 45, "step": 12, "halflife": 30},
}
STEPS = {
    "none": lambda result: result,
    "subset": lambda result: result.subset([2, 0]),
    "standardize": lambda result: result.standardize(constant="nan"),
    "whiten": lambda result: result.whiten(),
    "transform": lambda result: result.transform(MATRIX),
    "standardize and transform": lambda result: result.standardize("nan").transform(MATRIX),
    "residuals": lambda result: result.residuals([0]),
    "detrend": lambda result: result,
    "convert": lambda result: result.to_moments(central=True),
    "merge": lambda result: dc.merge(result, result),
    "pool": lambda result: result.pool(),
}


class Case(NamedTuple):
    kind: str
    weights: str
    nan_policy: str
    errors: object
    precision: str
    members: str
    form: str
    step: str

    @property
    def options(self):
        names = ("nan_policy", "errors", "precision")
        trend = {"detrend": 2} if self.step == "detrend" else {}
        return {name: getattr(self, name) for name in names} | trend

    @property
    def data(self):
        cube = {"raise": CLEAN, "propagate": ONE_GAP}.get(self.nan_policy, GAPS)
        return cube if self.members == "keep" else cube[:, 0]

    def refusals(self):
        """List the reasons that hold against it."""
        pairwise, step = self.nan_policy == "pairwise", self.step
        centres_raw = self.kind == "moment" and step.startswith(("standardize", "whiten"))
        converts = step == "convert" and self.kind != "central_moment"
        holds = {
            refusals.KSTATS_OF_SHARES: self.kind == "kstat" and self.weights == "relative",
            refusals.KSTATS_THAT_DECAY: self.kind == "kstat" and "halflife" in self.members,
            refusals.BOUND_OF_CENTRED: self.errors == "bound"
            and (self.kind != "moment" or step == "detrend"),
            refusals.PAIRWISE_TRANSFORM: pairwise and "transform" in step,
            refusals.PAIRWISE_RESIDUALS: pairwise and step in ("residuals", "detrend"),
            refusals.PAIRWISE_CONVERT: pairwise and (converts or centres_raw),
            refusals.PAIRWISE_MERGE: pairwise and step in ("merge", "pool"),
            refusals.POOLED_OVERLAPS: step == "pool" and "step" in MEMBERS[self.members],
        }
        assert list(holds) == list(refusals.REFUSALS)
        return [refusal for refusal, is_so in holds.items() if is_so]


def cases():
    """Give a seeded choice of the product in which every two options meet, and many threes."""
    every = itertools.product(
        ESTIMATORS,
        WEIGHTS,
        ["raise", "omit", "propagate", "pairwise"],
        [False, True, "bound"],
        ["double", "single"],
        MEMBERS,
        ["memory", "lazy", "dask", "store"],
        STEPS,
    )
    # Only a stack can be pooled, and a single result refuses to whiten what is NaN.
    idle = [("pool", "single"), ("whiten", "single", "propagate")]
    product = [Case(*each) for each in every]
    product = [
        c for c in product if not any({c.step, c.members, c.nan_policy} >= {*i} for i in idle)
    ]
    random.Random(23).shuffle(product)
    working, refused, met = [], [], set()
    for case in product:
        pairs = {
            (bool(case.refusals()), *pair) for pair in itertools.combinations(enumerate(case), 2)
        }
        if pairs - met or (len(working) < 150 and not case.refusals()):
            (refused if case.refusals() else working).append(case)
            met |= pairs
    return working, refused


WORKING, REFUSED = cases()


def result_of(case, store):
    data = da.from_array(case.data, chunks=50) if case.form == "dask" else case.data
    options = {**case.options, **MEMBERS[case.members], "lazy": case.form == "lazy"}
    result = ESTIMATORS[case.kind](data, ORDER, weights=WEIGHTS[case.weights], **options)
    if case.form == "store":
        result.to_zarr(store)
        result = dc.open_zarr(store)
    return STEPS[case.step](result)


def members_of(case):
    """Give each member's labels, its values and its weights, from first principles."""
    options, weights = MEMBERS[case.members], WEIGHTS[case.weights]
    if case.members == "keep":
        return [({"dim_1": k}, case.data[:, k], weights) for k in range(2)]
    groups = [({}, np.arange(T))]
    if "by" in options:
        keys = np.atleast_2d(options["by"]).T
        names = ["group"] if keys.shape[1] == 1 else ["group_0", "group_1"]
        groups = [
            (dict(zip(names, labels, strict=True)), np.flatnonzero((keys == labels).all(axis=1)))
            for labels in np.unique(keys, axis=0)
        ]
    members = []
    for labels, rows in groups:
        if "step" not in options:
            members.append((labels, case.data[rows], None if weights is None else weights[rows]))
            continue
        for stop in range(len(rows), options.get("window", 1) - 1, -options["step"]):
            own = rows[stop - options.get("window", stop) : stop]
            shares = None if weights is None else weights[own]
            if "halflife" in options:
                decay = 0.5 ** (np.arange(len(own))[::-1] / options["halflife"])
                shares = decay if shares is None else shares * decay
            members.append(({**labels, "window": own[-1]}, case.data[own], shares))
    return members


def naive_entry(kind, columns, weights):
    """Give one entry, from the columns of its modes, by its definition."""
    total, order = weights.sum(), columns.shape[1]
    if kind == "moment" or (order == 1 and kind != "central_moment"):
        return weights @ columns.prod(axis=1) / total
    centred = columns - weights @ columns / total

    def products(parts):
        return math.prod(weights @ centred[:, list(part)].prod(axis=1) / total for part in parts)

    moment = products([range(order)])
    if kind == "central_moment":
        return moment
    splits = [parts for parts in partitions(tuple(range(order))) if len(parts) == 2]
    pairs = sum(products(parts) for parts in splits if order == 4 and len(parts[0]) == 2)
    if kind == "cumulant":
        return moment - pairs
    if order == 4:
        numerator = total**2 * ((total + 1) * moment - (total - 1) * pairs)
        return numerator / ((total - 1) * (total - 2) * (total - 3))
    return moment * total ** (order - 1) / math.prod(total - k for k in range(1, order))


def naive_tensor(kind, values, weights, order, pairwise):
    n, tensor = values.shape[1], np.empty((values.shape[1],) * order)
    for index in indices(n, order):
        columns = values[:, list(index)]
        rows = ~np.isnan(columns).any(axis=1) if pairwise else slice(None)
        for place in itertools.permutations(index):
            tensor[place] = (
                naive_entry(kind, columns[rows], weights[rows]) if place == index else tensor[index]
            )
    return tensor


def on_every_mode(tensor, matrix):
    spoilt, tensor = np.isnan(tensor), np.nan_to_num(tensor)
    for _ in range(tensor.ndim):
        tensor, spoilt = (
            np.tensordot(tensor, matrix, (0, 1)),
            np.tensordot(spoilt, matrix != 0, (0, 1)),
        )
    return np.where(spoilt, np.nan, tensor)


def naive_result(case, values, weights):
    weights = np.ones(len(values)) if weights is None else weights.astype(float)
    times = np.linspace(-1, 1, len(values))
    if case.nan_policy == "omit":
        complete = ~np.isnan(values).any(axis=1)
        values, weights, times = values[complete], weights[complete], times[complete]
    kind, step = case.kind, case.step
    if step == "residuals":
        values = least_squares_residuals(values[:, 1:], values[:, :1], weights)
    if step == "detrend":
        values = least_squares_residuals(values, np.column_stack([times, times**2]), weights)
    scales = step.startswith(("standardize", "whiten"))
    if step == "convert" or (scales and kind == "moment"):
        kind = "central_moment"
    weights *= 2 if step == "merge" else 1
    pairwise = case.nan_policy == "pairwise"
    tensors = {d: naive_tensor(kind, values, weights, d, pairwise) for d in range(1, ORDER + 1)}

    matrix = np.eye(N)[[2, 0]] if step == "subset" else np.eye(values.shape[1])
    if scales:
        tensors[1] -= tensors[1]
        matrix = np.diag(np.nan_to_num(np.diag(tensors[2]), nan=1) ** -0.5)
    if step == "whiten":
        variances, directions = np.linalg.eigh(np.nan_to_num(tensors[2], nan=1) + 0)
        spoilt = np.isnan(tensors[2]).any()
        matrix = np.ones((N, N)) if spoilt else directions / np.sqrt(variances) @ directions.T
    matrix = MATRIX @ matrix if "transform" in step else matrix
    return {d: on_every_mode(tensor, matrix) for d, tensor in tensors.items()}


def assert_near(found, expected, case):
    tolerance = 1e-9 if case.precision == "double" else 3e-4
    scale = np.nan_to_num(np.abs(expected)).max() + 0.01
    np.testing.assert_allclose(np.asarray(found), expected, rtol=0, atol=tolerance * scale)


@pytest.mark.filterwarnings("ignore::daskcum.RoundingWarning", "ignore::daskcum.DependenceWarning")
@pytest.mark.parametrize("case", WORKING, ids=lambda case: "-".join(map(str, case)))
def test_a_combination_gives_the_naive_answer(case, store, monkeypatch):
    monkeypatch.setattr(tuning, "box_values", 120)
    monkeypatch.setattr(tuning, "stack_piece_values", 150)
    monkeypatch.setattr(tuning, "panes_seconds", -1e9)
    result, members = result_of(case, store).compute(), members_of(case)
    if case.step == "pool":
        _, values, weights = zip(*members, strict=True)
        members = [({}, np.vstack(values), None if weights[0] is None else np.hstack(weights))]
    if isinstance(result, dc.TensorStack):
        assert (result.n_samples > 0).sum() == len(members)

    assert (result.stderr is not None) == bool(case.errors)

    for labels, values, weights in members:
        member = result.sel(labels) if labels else result
        for order, expected in naive_result(case, values, weights).items():
            assert_near(member[order], expected, case)
        if not case.errors or (case.step == "whiten" and np.isnan(expected).all()):
            continue
        if case.step in ("merge", "pool"):  # their batches are others: see test_joining.py
            assert (np.isfinite(member.stderr[ORDER]) == np.isfinite(expected)).all()
            continue
        options = {**case.options, "weights": weights, "lazy": True}
        if member._bundle.error_method == "jackknife":
            options |= {"batches": 32, "errors": True}
        alone = STEPS[case.step](ESTIMATORS[case.kind](values, ORDER, **options)).compute()
        for order, expected in alone.stderr.items():
            assert_near(member.stderr[order], expected.to_numpy(), case)
        if case.precision == "double" and alone._bundle.error_method == "jackknife":
            low = result.interval().low
            assert_near(
                (low.sel(labels) if labels else low)[3], alone[3].interval().low.to_numpy(), case
            )


@pytest.mark.parametrize("case", REFUSED, ids=lambda case: "-".join(map(str, case)))
def test_any_other_is_refused_with_its_reason(case, store):
    with pytest.raises(ValueError, match=r"cannot|do not combine") as refusal:
        result_of(case, store).compute()
    assert any(each.reason in str(refusal.value) for each in case.refusals())


def test_every_reason_is_tried_alone():
    alone = {case.refusals()[0] for case in REFUSED if len(case.refusals()) == 1}
    assert alone == set(refusals.REFUSALS)


def test_the_manual_has_the_table():
    page = (ROOT / "docs" / "reference" / "combinations.md").read_text()
    for first, second, reason, way_out in refusals.REFUSALS:
        assert (
            f"| {first} | {second} | {reason[0].upper()}{reason[1:]}. | {way_out}. |"
            in page.replace("`", "")
        )
