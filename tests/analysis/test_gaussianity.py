import numpy as np
import pandas as pd
import pytest

import daskcum as dc
from daskcum import analysis
from tests.oracles import skewed

FRAME = pd.DataFrame(skewed(200, 4), columns=list("abcd"))
close = np.testing.assert_allclose


def test_non_gaussianity_and_a_planted_change():
    c = dc.cumulants(FRAME)
    expected = [np.linalg.norm(c[d].unfold()) / np.linalg.norm(c[2]) ** (d / 2) for d in (3, 4)]
    close(analysis.non_gaussianity(dc.moments(FRAME)), expected)
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(20_000, 3)), rng.laplace(size=(20_000, 3))])
    monitor = analysis.non_gaussianity(dc.rolling(x, window=5000, step=2500))[4]
    assert monitor.loc[20_000:].min() > 5 * monitor.loc[:15_000].max()
    with pytest.raises(TypeError, match="TensorSet"):
        analysis.non_gaussianity(FRAME)
