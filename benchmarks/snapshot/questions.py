"""What the cases ask of a ``model`` and its ``fit``, one call a line.

``[k]`` marks where a coefficient's name takes a class, if the model has classes. ``OPTIONS``
stands for the options of the case's fit.
"""


def lines(text: str) -> list[str]:
    """The calls in a block of text. A line that is indented further continues the one before."""
    rows = [row for row in text.splitlines() if row.strip()]
    margin = min((len(row) - len(row.lstrip()) for row in rows), default=0)
    calls: list[str] = []
    for row in rows:
        if row[margin] == " ":
            calls[-1] += f" {row.strip()}"
        else:
            calls.append(row.strip())
    return calls


# Asked of every fit. Intervals cost the most, and next the adaptive method's sampler.
LEAST = lines("""
    fit.tidy()
    str(fit.summary())
    fit.methods()
""")

BRIEF = LEAST + lines("""
    fit.test('x3[k]', 0.4, 'greater')
    fit.test(['x4', 'x7'])
""")

# Each kind of question once
USUAL = BRIEF + lines("""
    [fit.wald_pvalues, fit.penalized_params, fit.cov_re, fit.resid, fit.fittedvalues]
    fit.cov_params()
    fit.diagnostics()
    fit.test(['x3', 'x4'], statistic='max', n_boot=49)
    fit.conf_int(simultaneous=True, cols=[0], n_boot=49)
    fit.adjusted_pvalues('romano-wolf', n_boot=49)
    fit.t_test('x1[k] - x4[k] = 0.1')
    fit.wald_test('x1[k] = treat[k], x4[k] = 0')
    fit.predict(rows)
    fit.get_prediction(rows)
    fit.get_margeff()
    fit.discoveries()
    fit.marginal()
    fit.test_terms()
""")

# Questions that fit again
REFITTING = lines("""
    test = model.test('x1[k]', OPTIONS)
    test.controls
    test.influence()
    test.compare()
    model.effect('treat', OPTIONS)
    fit.calibration(2)
""")

# The other members and arguments, for one fit of each kind
THOROUGH = lines("""
    [model.endog, model.exog, fit.model.exog_names]
    fit.summary(0.1, top=2)
    fit.conf_int(0.1, cols=[1, 0])
    fit.cov_params(['x2', 'x8'])
    [fit.adjusted_pvalues(), fit.adjusted_pvalues('fdr_bh')]
    fit.discoveries(0.2, 'fdr')
    [fit.predict(which='linear'), fit.predict(rows, which='linear')]
    fit.test('Intercept[k]', 0.1)
    fit.test('x2[k]', 3, 'less')
    fit.test(['x4', 'x5'], alternative='less', rescale=False, n_boot=49)
    fit.f_test(['x1[k] = 0', 'x8[k] = 0'])
    fit.get_margeff('mean', dummy=False)
    joint = fit.test(['x1[k]', 'x5[k]'], [0.5, 0])
    [joint.estimate, joint.bse, joint.conf_int(0.1), joint.cov_params(), joint.diagnostics()]
    region = joint.conf_region(0.1)
    [region.contains([0.5, 0]), region.contains(region.center)]
    [test.dense, test.diagnostics(), test.conf_int(0.01)]
    hdscore.power.local_power(0.3, results=fit, target='x4[k]')
    copied(fit).test('x5[k]')
    [test.tidy(), str(test.summary()), test.as_table().conf_int(), joint.adjusted_pvalues()]
    contrasts = fit.t_test('x1[k] - x4[k] = 0.1, x2[k] = 0')
    [contrasts.tidy(), contrasts.cov_params(), contrasts.diagnostics(), contrasts.methods()]
    copied(model).fit('x2', method='sparse').predict(rows)
    str(copied(test))
""")

PLOTS = lines("""
    fit.plot_coefficients()
    fit.plot_coefficients(['x1', 'x8'], alpha=0.1, standardize=True)
    [fit.plot_coefficients(per='sd'), fit.tidy(per='sd')]
    fit.plot_pvalues()
    fit.plot_pvalues('manhattan')
    fit.plot_discoveries()
""")

INSTRUMENTS = lines("""
    fit = model.fit(OPTIONS)
    [fit.tidy(), fit.conf_int(0.2)]
    fit.summary()
    test = fit.test('price', -1)
    test.conf_set(0.1)
""")
