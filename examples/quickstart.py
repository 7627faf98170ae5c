"""Find the three real effects among 500 correlated columns, from 200 simulated rows."""

import hdscore

data = hdscore.datasets.make_sparse(n=200, d=500, seed=0)

print(hdscore.ols("y ~ x1 + .", data).test("x1"), end="\n\n")
print(hdscore.ols("y ~ .", data).fit().summary(top=5))
