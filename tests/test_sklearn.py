import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import daskcum as dc
from daskcum.sklearn import JADE, CumulantOutlierDetector, CumulantSelector
from tests.oracles import close, skewed

RNG = np.random.default_rng(0)
LABELS = RNG.random(900) < 0.1
FRAME = pd.DataFrame(RNG.normal(size=(900, 4)), columns=["a", "b", "date", "d"])
FRAME["date"] += 6 * LABELS  # in a plain frame, a column of this name is no variable
each = pytest.mark.parametrize("cls", [JADE, CumulantSelector, CumulantOutlierDetector])


@each
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_it_passes_scikit_learns_checks(cls):
    assert "passed" in {check["status"] for check in estimator_checks.check_estimator(cls())}
    estimator_checks.check_dataframe_column_names_consistency(cls.__name__, cls())


@pytest.mark.parametrize(
    ("step", "option", "names"),
    [(JADE(), "n_components", ["jade0"]), (CumulantSelector(), "n_features_to_select", ["date"])],
)
def test_in_a_pipeline_and_a_search(step, option, names):
    pipeline = make_pipeline(step, LogisticRegression()).set_output(transform="pandas")
    grid = {f"{pipeline.steps[0][0]}__{option}": [1, 3]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(FRAME, LABELS)
    assert search.cv_results_["mean_test_score"].min() > 0.98
    pipeline.set_params(**dict.fromkeys(grid, 1)).fit(FRAME, LABELS)
    assert pipeline[-1].feature_names_in_.tolist() == names
    assert pipeline[0].feature_names_in_.tolist() == list(FRAME)


def test_jade_is_that_of_the_analysis():
    x = skewed(500, 3) + 100
    model = JADE().fit(x)
    close(model.components_, dc.analysis.jade(dc.cumulants(x)).unmixing)
    np.testing.assert_allclose(np.cov(model.transform(x).T, bias=True), np.eye(3), atol=1e-12)
    close(model.inverse_transform(model.transform(x)), x)


@pytest.mark.parametrize(("keep", "count"), [(None, 2), (0.75, 3), (1, 1), (1.0, 4)])
def test_the_selector_is_that_of_the_analysis(keep, count):
    x = skewed(500, 4)
    expected = dc.analysis.select_variables(dc.cumulants(x, 3), count, score="norm").positions
    found = CumulantSelector(keep, criterion="norm", order=3).fit(x)
    assert tuple(found.get_support(indices=True)) == expected


def test_the_detector_scores_its_own_rows_and_new_ones():
    x = FRAME.to_numpy()
    model = CumulantOutlierDetector("auto").fit(x)
    close(-model.score_samples(x), dc.analysis.outlier_scores(x))
    assert ((model.predict(x) < 0) == dc.analysis.cumulant_outliers(x)).all()
    assert model.predict([[0.1, 0, 0.5, 0], [0, 0, -9, 0]]).tolist() == [1, -1]

    pipeline = make_pipeline(StandardScaler(), CumulantOutlierDetector())
    grid = {"cumulantoutlierdetector__contamination": [0.02, 0.1, 0.5]}
    search = GridSearchCV(pipeline, grid, scoring="accuracy", cv=3).fit(FRAME, 1 - 2 * LABELS)
    assert list(search.best_params_.values()) == [0.1]
    assert (search.predict(FRAME) < 0).mean() == 0.1


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (JADE(5), "n_components must be from 1 to 4"),
        (CumulantSelector(5), "n_features_to_select must be from 1 to 4"),
        (CumulantSelector(1.5), "n_features_to_select must be a number"),
        (CumulantSelector(criterion="variance"), "criterion must be"),
        (CumulantOutlierDetector(0.9), "contamination"),
    ],
)
def test_refusals(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(FRAME)


def test_without_scikit_learn_the_extra_is_named():
    code = "import sys; sys.modules['sklearn'] = None; import daskcum.analysis, daskcum.sklearn"
    message = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "pip install 'daskcum[sklearn]'" in message


def test_the_detector_ranks_rows_where_most_are_equal():
    x = np.vstack([np.zeros((700, 3)), skewed(300, 3)])
    model = CumulantOutlierDetector(0.1).fit(x)
    assert ((model.predict(x) < 0).sum(), model.predict([[1e6] * 3]).item()) == (100, -1)


def test_sources_are_mixed_back_by_name():
    model = JADE().set_output(transform="pandas")
    close(model.inverse_transform(model.fit_transform(FRAME).iloc[:, ::-1]), FRAME.to_numpy())
    with pytest.raises(ValueError, match="4 columns, but there are 2 sources"):
        JADE(2).fit(FRAME).inverse_transform(FRAME)


@pytest.mark.parametrize("estimator", [JADE(), CumulantSelector(), CumulantOutlierDetector()])
def test_advice_is_in_the_estimators_words(estimator):
    x = np.random.default_rng(0).exponential(size=(100, 2))[:, [0, 1, 1]]
    with pytest.raises(ValueError, match="singular") as raised:
        estimator.fit(x)
    assert not any(word in str(raised.value) for word in ("rank=", "columns=", "subset"))
    assert ("n_components=2" in str(raised.value)) == isinstance(estimator, JADE)
