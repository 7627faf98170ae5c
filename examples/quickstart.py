"""Test one feature of school districts, among 298 columns for 303 rows."""

import statsmodels.api as sm

import hdscore

raw = sm.datasets.star98.load_pandas().data  # 303 Californian school districts
data = raw.loc[:, "LOWINC":"PCTYRRND"]  # twelve of their features
data = (data - data.mean()).assign(passed=100 * raw.NABOVE / (raw.NABOVE + raw.NBELOW))

model = hdscore.ols("passed ~ (.)^3", data)  # with all their products, 298 columns
print(model.test("LOWINC"))
