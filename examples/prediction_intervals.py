"""Predict a column of a table from the others, with intervals that widen where the rows scatter."""

from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split

from torch_mcde import AdaptiveDensity

table = load_diabetes(as_frame=True, scaled=False).frame[["bmi", "bp", "s5", "target"]]
train, test = train_test_split(table, test_size=0.4, random_state=0)
density = AdaptiveDensity().fit(train).requires_grad_(False)

target = density.conditional("target", given=test)
low, high = target.quantile([0.05, 0.95]).numpy()
print(test.assign(mean=target.mean.numpy(), low=low, high=high).head().round(1))
print(f"share inside the 90% intervals: {test.target.between(low, high).mean():.2f}")
