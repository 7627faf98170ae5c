"""Cases that go through one topic's arguments, notes and warnings."""

SCRIPTS = {
    "arms and sensitivity": """
        data = sample('gaussian', 160, 12, 'sex')
        data = data.assign(arm=np.where(data.treat, np.where(data.index % 2, 'b', 'c'), 'a'))
        model = hdscore.ols('y ~ . - treat', data)
        effects = model.effect('arm', control='a')
        [effects.conf_int(simultaneous=True), effects.balance(), effects.plot_overlap()]
        [effects.plot_balance(top=3), effects.sensitivity(arm='b')]
        model.effect('arm', 'att', treated='c', by='sex', trim=0.1)
        found = model.test('x1').sensitivity(['x2', 'sex'], kd=[1, 2], strength=(0.1, 0.2))
        [found.plot(), found.plot('interval'), str(found.summary())]
        model = hdscore.logit('y ~ .', sample('binomial', 160, 12))
        model.test('treat').sensitivity('x1', value=0.1, alpha=0.1, rare=False)
    """,
    "effects": """
        data = sample('gaussian', 160, 24, 'nudge sex site')
        data = data.assign(y=data.y + data.treat * (1 + (data.sex == 'f')) + 6)
        model = hdscore.ols('y ~ . + treat:x2', data)
        effect = model.effect('treat', by='sex')
        [effect.conf_int(0.1), effect.tidy(0.1), effect.balance(), str(copied(effect))]
        effect.plot_overlap()
        effect.plot_balance(top=5)
        effect = model.effect('treat', 'att', method='sparse')
        [effect.conf_int(), effect.balance()]
        model.effect('treat', 'ate', scale='ratio', by=data.site, method='sparse')
        model.effect('treat', trim=0.1)
        model.effect('treat', treated=0, by=['sex', 'nudge'])
        effect = model.effect('treat', 'late', instrument='nudge')
        [effect.balance(), effect.plot_overlap()]
        model.effect('treat', instrument='nudge', scale='ratio', by='sex', trim=0.05)
        model.effect('treat', instrument='sex', method='sparse')
        model.effect('sex', scale='difference', lam=0, lam_w=0)
        model.effect('treat', cov_type='HAC', method='sparse')
        model.effect('treat', cov_type='HC0', unpenalized='site', method='dense')
        model.effect('treat', cov_kwds={'groups': data.index // 4}, tails='normal')
        model.effect('treat', lam='cv', seed=2)
        model.effect('treat', penalty='scad', refit=False, nuisance='null', projection='lasso')
        hdscore.ols('y ~ x1 + x2', data).effect('treat')
        hdscore.ols('y ~ treat', data).effect('treat', 'att')
        hdscore.ols('y ~ .', data.assign(x5=data.treat + noise(data) / 3)).effect('treat')
        hdscore.ols('y ~ .', data.assign(x5=data.treat + noise(data) / 3)).effect('treat', 'att')
        hdscore.ols('y ~ .', data.assign(x5=data.treat + noise(data) / 30)).effect('treat')
        hdscore.ols('y ~ .', data.assign(y=data.y - 7)).effect('treat', scale='ratio')
        hdscore.ols('y ~ .', sample('gaussian', 64, 80)).effect('treat', 'att')
        data = sample('binomial', 160, 40, 'nudge sex weight firm region')
        model = hdscore.logit('y ~ .', data, sampling_weights='weight', groups='firm',
            sampling_strata='region')
        model.effect('treat', scale='ratio', by='sex')
        model.effect('treat', 'att')
        model.effect('treat', instrument='nudge')
        data = data.assign(treat=data.treat * data.nudge)
        hdscore.logit('y ~ .', data).effect('treat', instrument='nudge')
        data = sample('poisson', 120, 24, 'span times')
        model = hdscore.poisson('y ~ .', data, exposure='span', freq_weights='times')
        model.effect('treat', 'att', scale='ratio')
    """,
    "staggered adoption": """
        data = hdscore.datasets.make_staggered(120, 30)
        model = hdscore.did('y ~ .', data, 'unit', 'year', 'first')
        fit = model.fit(method='sparse')
        [fit.aggregate(), fit.aggregate('event', window=(-2, 1)), fit.aggregate('cohort')]
        [fit.test_leads(), fit.plot_event_study(), fit.diagnostics()]
        [model.fit().aggregate('period'), model.fit(lam=0, lam_w=0).aggregate('overall')]
        data = data.assign(d=data['first'].between(1, data.year))[data.index % 7 > 0]
        hdscore.did('y ~ x1', data, 'unit', 'year', treatment='d', comparison='not_yet',
            anticipation=1, groups=data.unit // 3, sampling_weights=1 + data.unit % 2).fit()
    """,
    "resampling, sums and subpopulations": """
        data = sample('gaussian', 160, 24, 'weight firm site')
        model = hdscore.ols('y ~ . - weight', data, groups='firm')
        [model.test('x1', cov_type='CR3'), model.test('x1', tails='wild', n_boot=199)]
        model.fit(['x1', 'x4'], cov_type='CR3', tails='wild', n_boot=199).summary()
        fit = model.fit()
        fit.test('x1?', statistic='sum')
        fit.test_sets({'first': ['x1', 'x4'], 'others': ['x1?', 'site', 'absent']})
        fit.test_sets({'first': ['x1', 'x4'], 'others': ['x1?', 'site']}, given='forced')
        hdscore.ols('y ~ .', data, sampling_weights='weight', groups='firm',
            subpopulation='x3 > -1').test('x1')
    """,
    "many outcomes": """
        data = sample('gaussian', 60, 120, 'site')
        model = hdscore.each_outcome('x*', '~ treat + site', data, hidden='auto')
        found = model.test('treat', trend=True)
        [model.exog_names, found.inflation, found.plot_volcano(), found.plot_qq()]
        [found.test_sets({'first': ['x1', 'x4', 'absent']}), model.test('site', cov_type='HC3')]
        hdscore.each_outcome('x1?', '~ treat + .', data).test('treat', moderate=False)
        counts = np.exp(data.filter(like='x')).round()
        hdscore.each_outcome(counts, '~ treat', data, 'negbin', exposure='auto').test('treat')
        hdscore.each_outcome(counts > 0, '~ treat', data, 'binomial').test('treat')
    """,
    "margins and predictions": """
        data = sample('binomial', 160, 12, 'site flag')
        model = hdscore.logit('y ~ . + I(x1**2) + treat:x2', data)
        fit = model.fit(method='sparse')
        margins = fit.get_margeff('overall', 'dydx', dummy=True)
        [margins.conf_int(0.1), margins.summary_frame(0.1), margins.summary(0.1)]
        [fit.get_margeff(at='mean'), fit.get_margeff(dummy=False), copied(margins)]
        model.fit(lam=0, lam_w=0).get_margeff('mean')
        model.fit(['Intercept', 'site'], tails='normal').get_margeff()
        model.fit('Intercept').get_margeff()
        [fit.get_margeff(at={'x2': [-1, 1]}), fit.get_margeff(through_terms=False)]
        data = sample('poisson', 96, 24, 'span shift site')
        fit = hdscore.poisson('y ~ . - span - shift', data, exposure=data.span.to_numpy(),
            offset=data['shift'].to_numpy()).fit('x1')
        fit.predict(data[:3], exposure=[1, 2, 3], offset=0.1)
        prediction = fit.get_prediction(data[:3], exposure='span', offset='shift')
        [prediction.conf_int(0.2), prediction.summary_frame(0.2), copied(prediction)]
        fit.predict(data[:3])
        fit.predict(offset=1.0)
        fit.predict(data[:3].assign(site='east'), exposure=1, offset=0)
        fit.predict(data[:3].assign(x1=np.nan), exposure=1, offset=0)
        fit.predict(data[:3].drop(columns='x2'), exposure=1, offset=0)
        fit.get_prediction(data[:0], exposure=1, offset=0)
        data = sample().assign(x5=1.0, x6=lambda frame: frame.x7)
        fit = hdscore.ols('y ~ .', data).fit(['x1', 'x5', 'x6'])
        fit.get_prediction(data[:3].assign(x5=[1, 2, 1], x6=[data.x7[0], 0, 0]))
        fit.predict(data.iloc[0])
        fit.get_margeff()
    """,
    "contrasts and joint tests": """
        data = sample('gaussian', 96, 40, 'site')
        model = hdscore.ols('y ~ .', data)
        fit = model.fit(['x1', 'x2', 'site'])
        contrast = fit.t_test(['x1 = x2', '2 * x3 + x9 = 1', 'site[T.south] - site[T.west]'])
        [contrast.conf_int(0.1), contrast.summary_frame(0.1), contrast.summary(0.1)]
        [fit.t_test('x1'), fit.t_test('Intercept + x1 = 1'), copied(contrast)]
        fit.t_test((np.eye(4)[:2], [1, 0]))
        fit.t_test(np.eye(len(model.exog_names))[5])
        [fit.wald_test(np.eye(4), scalar=False), fit.f_test('x1 = x2, x2 = x3, x1 = x3')]
        fit.conf_int(0.05, [0, 1])
        fit.conf_int(cols=['x2'])
        fit.test('x*', n_boot=49)
        fit.test(['x1', 'x2'], {'x1': 1, 'x2': 0.5}, statistic='chi2')
        fit.test('x4', statistic='max', n_boot=49)
        fit.test('x4', statistic='chi2')
        fit.test(['x4', 'x5'], alternative='greater', n_boot=49)
        model.test('site')
        model.test('site', method='adaptive')
        model.test('x1?', 0, 'two-sided', 'max', rescale=False, n_boot=49, cov_type='HC3')
        model.test(['x1', 'x2'], [1, 1], nuisance='null')
        model.test('x2', 1, nuisance='null').compare()
        model.test('Intercept').influence()
        model.fit('x2?', method='adaptive').summary(top='all')
        comparison = model.test('site[T.west]', cov_type='HC3').compare(0.1)
        [repr(comparison), comparison.as_text(), comparison.as_html(), comparison.as_latex()]
        [repr(copied(comparison)), list(comparison[['estimate']].columns)]
        repr(hdscore.ols('y ~ .', sample('gaussian', 64, 80)).test('x1').compare())
        [repr(fit.diagnostics()), fit.diagnostics()._repr_html_()]
        fit.summary()._repr_html_()
        fit.summary()._repr_latex_()
        [fit.summary().tables[1].as_html(), fit.summary().tables[1].as_csv()]
        [fit.adjusted_pvalues(name) for name in ('bonferroni', 'fdr_by', 'Romano_Wolf')]
    """,
    "discoveries": """
        data = sample('gaussian', 96, 130, rho=0.9)
        data = data.assign(x9=data.x1 + data.x9 / 50, x20=data.x3, x30=data.x2 + data.x30 / 30)
        fit = hdscore.ols('y ~ .', data).fit()
        names = fit.params.index
        genome = pd.DataFrame({'group': np.arange(131) // 25, 'position': range(131)}, names)
        found = fit.discoveries(0.1, 'fwer')
        [repr(found), found._repr_html_()]
        fit.discoveries(control='fdr', by=genome['group'])
        fit.discoveries(by={'x1': 'a', 'x9': 'a'})
        repr(fit.discoveries(1e-40))
        fit.summary()
        fit.plot_pvalues('manhattan', alpha=0.1, positions=genome)
        fit.plot_discoveries(0.1, top=2)
        fit.plot_discoveries(1e-40)
        fit.plot_coefficients(top=5, ax=fit.plot_pvalues('qq'))
        fit.marginal(0.1)
        fit.calibration(4, alpha=0.2, seed=1, n_jobs=2, progress=False)
        data = sample('gaussian', 64, 80, coef=[0.25] * 30, rho=0.95)
        fit = hdscore.ols('y ~ .', data).fit(unpenalized='x70')
        [fit.discoveries(), str(fit.summary()), fit.plot_pvalues('manhattan')]
        fit = hdscore.ols('y ~ .', sample(coef=[0])).fit()
        [repr(fit.discoveries()), str(fit.summary()), fit.calibration(3)]
    """,
    "events": """
        data = sample('gaussian', 160, 12, 'firm year')
        data = data.assign(treat=1 * (data.firm < 10))
        model = hdscore.ols('y ~ i(year, treat, ref=3) + . - treat | firm + year', data,
            groups='firm')
        fit = model.fit('year::*')
        [fit.summary(), fit.test_leads(), fit.plot_event_study(alpha=0.1)]
        model.fit('x1', lam=0, lam_w=0).test_leads('i(year, treat, ref=3)')
        fit.predict(data[:3].assign(firm=[0, 1, 99]))
        fit = hdscore.ols('y ~ i(year, firm == 0, ref=3) + . | firm + year', data,
            groups='firm').fit('year::*')
        [fit.tidy(), str(fit.summary()), fit.test_leads()]
        fit = hdscore.ols('y ~ i(year, ref=[0, 1]) + i(firm, treat, ref=2) + x1', data).fit('x1')
        fit.test_leads()
        fit.test_leads('i(year, ref=[0, 1])')
        data = data.assign(treat=1 * (data.year > data.firm % 9))
        hdscore.ols('y ~ . | firm + year', data, groups='firm').test('treat')
        data = sample('mnlogit', 160, 9, 'year')
        fit = hdscore.mnlogit('y ~ i(year, treat, ref=2) + x1 + x2', data).fit('x1')
        fit.test_leads()
        fit.plot_event_study()
    """,
    "panels": """
        data = sample('gaussian', 160, 24, 'firm year region weight family')
        data = data.assign(x5=data.firm**2, firm=np.where(data.index == 0, 99, data.firm))
        fit = hdscore.ols('y ~ . | firm + region^year', data, var_weights='weight').fit()
        [fit.tidy(), str(fit.summary()), fit.predict(data[:4]), fit.test(['x1', 'x5'])]
        hdscore.ols('y ~ x1 + x2 | firm[[year]] + family', data).fit(cov_type='HC3').summary()
        hdscore.ols('y ~ x1 + x2 | firm + year + family', data, groups=['firm', 'year']).fit(
            lam=0, lam_w=0).tidy()
        hdscore.ols('y ~ x1 + x2 | treat', data).fit().tidy()
        model = hdscore.ols('y ~ . - firm - year', data)
        model.test('x1', cov_type='HAC', cov_kwds={'maxlags': 3, 'kernel': 'uniform'})
        model.test('x1', cov_type='HAC', cov_kwds={'kernel': 'bartlett', 'use_correction': True})
        model.test('x1', cov_type='HAC', lam='cv',
            cov_kwds={'weights_func': lambda k: [1] * (k + 1)})
        model.test('x1', cov_type='nw-groupsum', cov_kwds={'time': 'year', 'use_correction': 'hac'})
        model.test('x1', cov_type='hac-groupsum', cov_kwds={'time': 200001 + data.year})
        model.test('x1', cov_type='hac-groupsum',
            cov_kwds={'time': pd.to_datetime(data.year, unit='D'), 'use_correction': True})
        model.test('x1', cov_kwds={'groups': data[['firm', 'year']]}, lam='cv')
        hdscore.ols('y ~ .', data, groups='firm').test('x1', cov_type='HAC')
        hdscore.ols('y ~ . + C(firm)', data, groups='firm').fit(['x1', 'firm']).summary()
        hdscore.ols('y ~ .', data, groups='year', sampling_strata='firm').test('x1')
        hdscore.ols('y ~ .', data, sampling_strata='firm').test('x1')
        data = sample('poisson', 160, 12, 'firm year')
        model = hdscore.poisson('y ~ . | firm + year', data.assign(y=data.y * (data.firm > 0)))
        [model.fit(lam=0, lam_w=0).summary(), model.fit('x1', nuisance='null').tidy()]
        model.fit('x1', lam=0, lam_w=0, cov_kwds={'use_correction': False}).tidy()
    """,
    "dummies that are absorbed": """
        data = sample('gaussian', 620, 5, 'pair')
        fit = hdscore.ols('y ~ . + C(pair)', data).fit(['x1', 'x4'], unpenalized='pair')
        [fit.tidy(), str(fit.summary()), fit.predict(data[:3]), fit.penalized_params, fit.methods()]
        [fit.test('x2'), fit.t_test('x1 = x2'), fit.marginal(), fit.get_margeff()]
        [fit.test('C(pair)[T.5]'), fit.get_prediction(data[:1]), fit.test_terms()]
        fit.test('x1').compare()
        data = instrumented(620, 5, extras='pair')
        fit = hdscore.iv('y ~ . + C(pair)', data, 'price', 'z*').fit(unpenalized='pair')
        fit.test('x1')
    """,
    "instruments": """
        data = instrumented(160, 12, 4, extras='site')
        model = hdscore.iv('y ~ .', data, endog=['price', 'wage'], instruments='z*')
        fit = model.fit(['price', 'x1'])
        [fit.summary(0.1), fit.tidy(0.1), fit.model.exog_names, copied(fit).test('wage').pvalue]
        fit.test(['price', 'wage'], [-1, 0])
        fit.test('x2', 1).pvalue
        str(summary_col([fit, hdscore.ols('y ~ .', data).fit('price')], stars=True))
        model.test(['price', 'wage'], {'price': -1, 'wage': 0}, cov_type='HC3').conf_set()
        copied(model).test('site', method='sparse').pvalue
        fit.diagnostics()
        fit.test('price').compare()
        fit.nothing
        model.fit('z1')
        model.fit([])
        model.fit(scale=1.0)
        model.fit(groups='site')
        hdscore.iv('y ~ . - wage', data.assign(y=data.y + 2 * data.z1), 'price', 'z*').test('price')
        hdscore.iv('y ~ x1', data, 'price', 'z1:site').test('price', lam=0)
        hdscore.iv('y ~ x1', data, 'price', 'z3').test('price')
        hdscore.iv('y ~ x1', data, ['price', 'wage'], 'z1').fit()
        hdscore.iv('y ~ x1 + price:x2', data, 'price', 'z1')
        hdscore.iv('y ~ x1', data.assign(z1=data.price), 'price', 'z1').fit()
        hdscore.iv('y ~ x1', data.assign(z1=data.x1), 'price', 'z1').fit()
        hdscore.iv('y ~ x1', data.assign(z1=1.0), 'price', ['z1', 'z4']).fit().summary()
        hdscore.iv('y ~ x1', data.assign(price=data.x1), 'price', 'z1').fit()
        hdscore.iv('y ~ x1', data, 'price', 'price')
        hdscore.iv('y ~ x1', data, 'cost', 'z1')
        hdscore.iv('y ~ x1', data, 'price', [])
    """,
    "quantiles": """
        data = sample('sandwich', 120, 24)
        models = hdscore.quantreg('y ~ .', data, q=[0.25, 0.5, 0.75])
        fits = models.fit(['x1', 'x4'], method='sparse')
        [repr(fits), fits.tidy(0.1), fits[0.25].summary()]
        [fits.plot(), fits.plot('x4', alpha=0.1)]
        fits.plot('x2')
        fits.summary()
        models.test('x1')
        copied(fits).tidy()
        hdscore.quantreg('y ~ .', data, 0.97).test('x1')
        hdscore.quantreg('y ~ .', data).test('x1', 5, lam=0, lam_w=0)
        hdscore.quantreg('y ~ .', data.assign(y=data.y.clip(0))).test('x1')
        hdscore.quantreg('y ~ .', data, [])
        hdscore.quantreg('y ~ .', data, 1.5)
        hdscore.quantreg('y ~ .', data).fit(q=0.3)
    """,
    "arrays": """
        data = sample('gaussian', 96, 40)
        X = data.drop(columns='y')
        thin = sparse.csc_array(X.where(X.abs() > 0.9, 0.0).to_numpy())
        fit = hdscore.Model(data.y, X).fit()
        [fit.tidy(), fit.predict(X[:2]), fit.model.effect('treat')]
        fit = hdscore.Model(data.y.to_numpy(), X.to_numpy(), 'gaussian', intercept=False).fit('x1')
        [fit.summary(), fit.get_prediction(X.to_numpy()[:2]), fit.predict(X.to_numpy()[0])]
        fit = hdscore.Model(data.y, thin, groups=data.index // 3).fit()
        [fit.tidy(), fit.predict(thin[:2]), fit.get_prediction(thin[:2]), fit.discoveries()]
        hdscore.Model(data.y, thin.tocsr()).test('x1').influence()
        hdscore.Model(data.y, thin).fit('x1', method='paper', lam='auto', lam_w='auto').tidy()
        hdscore.Model(data.y > 0, thin, 'binomial', freq_weights=1 + data.index % 2).test('x1')
        hdscore.Model(np.c_[np.exp(-data.y), data.index % 4 > 0], thin, 'cox').test('x1')
        hdscore.Model(np.digitize(data.y, [-1, 1]), thin, 'multinomial').fit().tidy()
        hdscore.Model(np.c_[data.index % 3, 1 + data.index % 2], X, 'binomial').test('x1')
        hdscore.Model(data.y, holed(X), missing='impute').test('x1', method='sparse')
        hdscore.Model(data.y, holed(X).to_numpy()).test('x1', method='sparse')
        hdscore.Model(data.y, X, 'mixedlm', groups=data.index // 4).fit('x1').cov_re
        hdscore.Model(data.y, X.x1).fit().summary()
        hdscore.Model(data.y, sm.add_constant(X)).fit(['const', 'x1']).tidy()
        hdscore.Model(data.y, X.assign(site=['a', 'b'] * 48, flag=X.x1 > 0))
        hdscore.Model.from_formula('y ~ x1 + x2', dict(data), 'misspecified', eval_env=0).fit()
        hdscore.ols('y ~ .', data.to_records(index=False)).fit('x1')
        hdscore.ols('y ~ .', __import__('polars').from_pandas(data)).fit('x1')
        hdscore.ols('y ~ .', __import__('pyarrow').table(data)).fit('x1')
        hdscore.ols('y ~ .', data.convert_dtypes().set_axis(data.index[::-1] // 2)).fit('x1').resid
    """,
    "formulas": """
        data = sample('gaussian', 96, 6, 'site sex flag age firm shift span')
        rows = data[10:14]
        ask = lambda formula: [(fit := hdscore.ols(formula, data).fit(method='sparse')).tidy(),
            str(fit.summary()), fit.predict(rows), fit.test_terms()]
        ask('y ~ x1 * age + site / x2')
        ask('y ~ (x1 + x2 + site)^2 + I(x3^2) + log(span)')
        ask('y ~ treat * (.) - firm')
        ask('y ~ 0 + site + site:sex + x1')
        ask('y ~ C(site, Sum) + C(firm, Treatment(3)) + factor(flag) + center(age):x1')
        ask('y ~ poly(x1, 3) + poly(x4, 2, raw=TRUE) + ns(x2, df=3) + cr(x3, df=3) + scale(age)')
        ask('y ~ x1 + x1.shift(1) + x2.groupby(firm).diff()')
        ask('I(y > 0) ~ x1 + offset(shift) + cluster(firm)')
        data = data.rename(columns={'x1': 'dose (mg) & <b>', 'x2': 'Sepal.Length', 'x3': 'class'})
        hdscore.ols('y ~ `dose (mg) & <b>` + Sepal.Length + class + Q("x4")', data).fit().summary()
        data = holed(sample('mnlogit', 96, 6, 'firm'))
        hdscore.mnlogit('C(y, Treatment("c")) ~ x1.fillna(0) + x1.isna() + x3',
            data).fit().summary()
        hdscore.logit('y ~ x3', data[data.y != 'a']).fit().summary()
        data = sample('cox', 96, 6, 'site sex')
        hdscore.cox('Surv(y, event + 1) ~ x1 + strata(site, sex)', data).fit().summary()
    """,
    "prognosis": """
        data = sample('cox', 96, 24, 'site sex')
        fit = hdscore.cox('Surv(y, event) ~ . + strata(sex)', data).fit('x1', method='sparse')
        [fit.test_proportional_hazards(), fit.test_proportional_hazards('log')]
        [fit.predict_survival(data[:2], [0.1, 0.5]), fit.predict_survival(data[:2], 1, start=0.2)]
        fit.plot_survival(data[:2])
        fit.plot_proportional_hazards('x1')
        str(found := fit.performance(3, repeats=2, seed=1))
        [found, fit.methods()]
        data = sample('finegray', 96, 6)
        hdscore.finegray('Surv(y, event) ~ .', data).fit().predict_survival(data[:2], 0.5)
        hdscore.logit('y ~ .', sample('binomial', 96, 6)).fit().performance(3, repeats=1)
        hdscore.ols('y ~ .', sample(extras='firm'), groups='firm').fit().performance(3, repeats=1)
    """,
    "ordinal": """
        data = sample('ordinal', 96, 12, 'site firm')
        fit = hdscore.ordinal('y ~ . - firm', data).fit(['x1', 'site'], method='sparse')
        [fit.thresholds, fit.predict(which='cumulative'), fit.test_proportional_odds()]
        fit.get_margeff({'x2': [0, 1]})
        hdscore.ordinal('y ~ .', data, groups='firm').fit().test_proportional_odds()
        hdscore.glm('y ~ x1', data, hdscore.families.Ordinal('probit')).fit().summary()
        hdscore.ordinal('site ~ x1', data)
    """,
    "families": """
        names = '''gaussian sandwich misspecified binomial poisson negbin clogit mnlogit multinomial
            cox pairwise probit cloglog loglog log-binomial gamma tweedie inverse-gaussian rlm
            quantreg mixedlm finegray ordinal ordinal-probit'''.split()
        [hdscore.families.get(name) for name in names]
        [hdscore.datasets.make_sparse(8, 3, name, 1) for name in names]
        hdscore.datasets.make_sparse(n=5, d=4, family=Huber(), seed=2, coef=[2, 0, 1], rho=-0.3)
        lib = hdscore.families
        built = [lib.Gaussian(), lib.Sandwich(), lib.Binomial(), lib.Poisson(), lib.LogBinomial(),
            lib.NegativeBinomial(theta=2), lib.BinomialLink('cloglog'), lib.Tweedie(power=1.2)]
        point = [np.array([0.0, 1.0]), np.array([-0.4, -0.2])]
        [[f.loss(*point), f.gradient(*point), f.hessian(*point), f.mean(point[1])] for f in built]
        [lib.ConditionalLogit(), lib.Multinomial(), lib.Cox('breslow'), lib.Pairwise(),
            lib.RobustLinear(t=2), lib.Quantile(q=0.2), lib.RandomIntercepts(), lib.FineGray(2)]
        data = sample('poisson', 96, 12)
        ask = lambda y, family: hdscore.glm(y + ' ~ .', data, family).test('x1', method='sparse')
        links = sm.families.links
        [ask('y', sm.families.Gaussian()), ask('y', sm.families.Poisson())]
        [ask('I(y > 0)', sm.families.Binomial(link())) for link in
            (links.Logit, links.Probit, links.CLogLog, links.LogLog, links.Log)]
        [ask('I(y + 1)', f(links.Log())) for f in (sm.families.Gamma, sm.families.InverseGaussian)]
        ask('y', sm.families.Tweedie(var_power=1.3))
        ask('y', sm.families.NegativeBinomial(alpha=0.5))
        [ask('y', Counts), lib.available()]
        penalties = [hdscore.Lasso(), hdscore.SCAD(a=3.0), hdscore.MCP(b=2.0)]
        [penalties[1].a, penalties[2].b, repr(Huber())]
        [[str(p), p.convex, p.slope(np.arange(4.0), 0.8)] for p in penalties]
        [hdscore.poisson('y ~ .', data).fit('x1', penalty=p, lam=0.1).summary() for p in penalties]
    """,
    "power": """
        power = hdscore.power
        fit = hdscore.ols('y ~ .', sample()).fit('x1')
        power.local_power([0.1, 0.3], 200, 0.75, alpha=0.1, alternative='greater')
        power.detectable_effect([100, 400], information=0.5, power=0.9, alternative='less')
        [power.sample_size(0.2, 0.75), power.sample_size(0.2, results=fit, target='x4')]
        [power.detectable_effect(results=fit, target='x4'), power.local_power(0.2, 50, 1.0)]
        power.sample_size(0.2, 1.0, alternative='less')
        power.sample_size(0.2, 1.0, power=0.01)
        power.local_power(0.2, -3, 1.0)
        power.local_power(0.2, 100)
        power.local_power(0.2, results=fit, target='x*')
    """,
    "warnings and notes": """
        ask = lambda model, name='x1', **options: [model.test(name, **options),
            str(quietly(lambda: model.fit(**options)).summary()),
            quietly(lambda: model.test(name, **options)),
            quietly(lambda: model.fit(name, **options)).diagnostics()]
        data = sample('gaussian', 96, 12, 'ward pair firm rare spiky')
        plain = data.drop(columns=['ward', 'pair', 'firm'])
        ask(hdscore.ols('y ~ .', plain.assign(y=plain.x1 + plain.x2)))
        ask(hdscore.ols('y ~ .', plain.assign(y=plain.y + 40 * (plain.index == 3))))
        ask(hdscore.ols('y ~ .', plain.assign(x1=plain.x1 + 60 * (plain.index == 3))))
        ask(hdscore.ols('y ~ .', plain.assign(x1=plain.x1 + 60 * (plain.index == 3))), 'x2')
        ask(hdscore.ols('y ~ .', plain.assign(y=np.exp(plain.y))), 'rare')
        ask(hdscore.ols('y ~ .', plain.assign(y=np.exp(plain.y))), 'spiky', cov_type='HC3')
        ask(hdscore.ols('y ~ .', plain), 'rare', tails='normal')
        ask(hdscore.ols('y ~ .', plain.assign(x5=1 * (plain.index == 3))), 'x5')
        ask(hdscore.ols('y ~ .', plain.assign(x5=plain.x1 + plain.x5 / 40)), projection='lasso')
        ask(hdscore.ols('y ~ .', plain, var_weights=np.exp(2 * noise(data))))
        ask(hdscore.ols('y ~ .', plain, groups=data.index % 5))
        ask(hdscore.ols('y ~ . + C(pair) - firm', data.assign(x5=data.pair % 5)), 'x5')
        ask(hdscore.ols('y ~ . + C(pair) + C(firm)', data[:60].assign(pair=np.arange(60) % 45)))
        ask(hdscore.logit('I(y > 0) ~ . + C(firm) - pair', data))
        ask(hdscore.logit('I(x1 > 0) ~ . - y', plain.assign(x2=plain.x1)), 'x2')
        ask(hdscore.logit('I(y > 3.6) ~ .', plain))
        ask(hdscore.poisson('np.floor(np.exp(y)) ~ . - x2', plain))
        ask(hdscore.negbin('I(1 + (y > 0)) ~ .', plain))
        ask(hdscore.mnlogit('np.digitize(y, [0, 3]) ~ .', plain))
        ask(hdscore.glm('I(y > -1) ~ .', plain, 'log-binomial'))
        hdscore.ols('y ~ .', holed(plain, 0.6, 'x1'), missing='impute').test('x2')
        data = sample('gaussian', 256, 20)
        shares = data.filter(like='x').sub(data.filter(like='x').mean(axis=1), axis=0)
        ask(hdscore.ols('y ~ .', shares.assign(y=data.y)))
        hdscore.ols('y ~ .', data.assign(x1=data.x1.mask(data.x1 < -0.3)),
            missing='impute').fit('x1')
    """,
}
