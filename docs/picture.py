"""Draw the README's picture, from the prices that skfolio ships."""

from pathlib import Path

import matplotlib.pyplot as plt
from skfolio.datasets import load_sp500_dataset

import daskcum as dc

returns = 100 * load_sp500_dataset().loc["2003":].pct_change().dropna()
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.9), layout="constrained")
dc.plot.heatmap(dc.cumulants(returns).standardize()[4], "JPM", "JPM", ax=left)
tails = dc.cumulant(returns.mean(axis=1), 4, window=252, step=21).diagonal()
right.plot(tails.window, tails)
right.set(title="Equal weights, over the past year", ylabel="fourth cumulant of daily returns in %")
figure.savefig(Path(__file__).parent / "images" / "stocks.png", dpi=90, metadata={"Software": None})
