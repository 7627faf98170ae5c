"""Cases for the branches that only unusual data or arguments reach."""

SCRIPTS = {
    "contrasts and plots": """
        data = sample('gaussian', 48, 60)
        fit = hdscore.ols('y ~ .', data).fit(['x1', 'x2', 'x3'], method='sparse')
        [fit.t_test({'x1': 1, 'x2': -1}), fit.t_test(pd.Series({'x1': 1.0, 'x5': 2.0}))]
        fit.wald_test(pd.DataFrame({'x1': [1, 0], 'x2': [1, 1]}))
        [fit.t_test([np.nan, 1, 1]), fit.wald_test(np.eye(62)[1:])]
        [fit.test(['Intercept', 'x1']), fit.test('x*', statistic='chi2')]
        [fit.discoveries(by=pd.Series([1, 2], ['x1', 'x1'])), fit.discoveries(1e-30)._repr_html_()]
        places = pd.DataFrame({'group': 'a', 'position': [5, 9, 4]}, ['x1', 'x2', 'x9'])
        fit.plot_pvalues('manhattan', positions=places)
        fit.plot_pvalues('manhattan', positions=places[2:])
        fit.plot_discoveries(1e-300)
        summary = fit.summary()
        [summary.add_extra_txt(['A note of the user.']), summary.as_text()]
        fit.predict([dict(data.iloc[0])])
        fit.predict(data.to_numpy())
        numbered = hdscore.Model(data.y, data[['x1', 'x2']].set_axis(['1', '2'], axis=1)).fit()
        [numbered.t_test('1 - 2 = 0'), numbered.t_test('2 * 1 = 2'), numbered.predict(np.eye(3))]
        hdscore.ols('y ~ .', data).test('x1', projection='lasso').dense
        fit = hdscore.ols('y ~ x1 + x2', data.assign(x1=1.0)).fit('x1')
        [fit.plot_pvalues(), repr(fit.discoveries()), fit.summary()]
        fit = hdscore.ols('y ~ .', sample('gaussian', 256, 70, coef=[3] * 70, rho=0)).fit(lam=0)
        [fit.plot_discoveries().get_title(), fit.plot_pvalues('manhattan')]
        data = sample('gaussian', 96, 9, 'nudge')
        hdscore.ols('y ~ .', data).effect('treat', trim=0.1).plot_overlap()
        hdscore.ols('y ~ .', data.assign(y=data.treat)[:40]).effect('treat')
        hdscore.ols('y ~ 1', data.assign(treat=data.index % 2, nudge=data.index // 2 % 2)).effect(
            'treat', instrument='nudge')
    """,
    "designs": """
        data = sample('gaussian', 96, 12, 'site ward firm year age times')
        plain = data.filter(regex='^[xy][0-9]*$')
        report = lambda model, *targets, **options: [(fit := model.fit(*targets, **options)).tidy(),
            str(fit.summary()), fit.diagnostics(), fit.discoveries(), fit.methods()]
        report(hdscore.ols('y ~ .', plain.assign(empty=np.nan)), 'x1')
        quietly(lambda: hdscore.ols('y ~ .', plain.assign(empty=np.nan)).test('x1'))
        report(hdscore.ols('y ~ site:ward + x1', data), 'x1')
        report(hdscore.ols('y ~ 0 + .', plain.assign(one=1.0)))
        report(hdscore.Model(plain.y, sparse.csc_array(plain.assign(y=1.0)), intercept=False))
        report(hdscore.ols('y ~ i(year, firm == 0, ref=3) + x1 | firm + year', data))
        report(hdscore.ols('y ~ (.) * age', plain.assign(age=data.age)), 'x1')
        report(hdscore.ols('y ~ . + C(firm) + C(year)', data), lam=0)
        report(hdscore.ols('y ~ x1 + x2 | firm[age] + year[x3]', data), cov_type='HC2')
        report(hdscore.ols('y ~ .', plain.join(pd.get_dummies(data.firm, prefix='f')),
            groups=data.firm), 'x1', unpenalized='f_*')
        report(hdscore.ols('y ~ .', plain.assign(**{f'x{k}': plain.x4 for k in (5, 6)}, x7=1.0,
            x8=1 * (plain.index == 3), x9=plain.x10 + plain.x11, age=data.age, rare=1 * (plain.index
            < 3), twin=plain.x1 + plain.x12 / 99), groups=plain.index % 5), projection='truncated')
        report(hdscore.ols('y ~ .', plain.assign(x4=1 * (plain.index < 2), y=plain.y + 9 *
            (plain.index < 2)), freq_weights=data.times))
        hdscore.ols('y ~ .', plain, freq_weights=data.times,
            groups=data.firm).test('x1').influence()
        hdscore.ols('y ~ . | firm', plain.assign(firm=data.firm),
            freq_weights=data.times).test('x1',
            cov_type='HC3', lam='cv')
        hdscore.ols('y ~ x1', plain.assign(x1=1.0)).fit()
        hdscore.ols('y ~ x1 | firm', data.assign(x1=data.firm)).fit()
        hdscore.ols('y ~ x1 | firm', data.assign(y=data.firm)).fit()
        hdscore.ols('y ~ x1', data, offset=data.y + 1).fit()
        hdscore.ols('y ~ .', plain, groups=data.index % 3).fit(lam='cv')
        hdscore.ols('y ~ .', plain).test(['x4', 'x5'], cov_type='HAC',
            cov_kwds={'kernel': 'uniform'})
        data = sample('gaussian', 160, 14)
        shares = data.filter(like='x').sub(data.filter(like='x').mean(axis=1), axis=0)
        report(hdscore.ols('y ~ .', shares.assign(y=data.y)))
        data = instrumented(96, 9, 4)
        hdscore.iv('y ~ x1', data.assign(wage=2 * data.price), ['price', 'wage'], 'z*').fit()
        test = hdscore.iv('y ~ x1', data.assign(y=data.y + 9 * data.z3 - 9 * data.z1,
            price=data.price
            + 4 * data.z3 + 3 * data.z1), 'price', 'z*').test('price')
        test.conf_set()
    """,
    "families at their limits": """
        report = lambda model, **options: [(fit := model.fit(['x1', 'x4'], **options)).tidy(),
            str(fit.summary()), fit.discoveries()]
        data = sample('cox', 64, 12)
        first = data.assign(x4=1.0 * (data.y < data.y.quantile(0.2)))
        report(hdscore.cox('Surv(y, event) ~ .', first))
        report(hdscore.cox('Surv(y, event) ~ .', first), lam=0, lam_w=0)
        report(hdscore.cox('Surv(y, event) ~ .', data.assign(x4=-data.y.rank())))
        report(hdscore.cox('Surv(start, y, event) ~ . - subject', episodes(first, False)))
        report(hdscore.cox('Surv(y, event) ~ .', data.assign(event=1 * (data.index < 4))))
        report(hdscore.pairwise('y ~ . - event', data.assign(x4=data.y.rank())))
        hdscore.pairwise('y ~ x1', pd.DataFrame({'y': range(10_001), 'x1': noise(range(10_001))}))
        data = sample('clogit', 64, 12)
        report(hdscore.clogit('y ~ .', data.assign(x4=data.y + noise(data) / 9), strata='stratum'))
        report(hdscore.clogit('y ~ x1 + x4', data[:16], strata='stratum'))
        hdscore.clogit('y ~ .', data, strata='stratum', var_weights=1 + data.index % 2).fit()
        hdscore.clogit('I(y / 2) ~ .', data, strata='stratum').fit()
        data = sample('poisson', 64, 12)
        report(hdscore.logit('y ~ .', data.assign(y=1 * (data.index < 4))))
        report(hdscore.negbin('y ~ .', data.assign(y=data.y * (data.index % 3) * 3,
            x4=1 * (data.index
            % 3 == 0))))
        hdscore.negbin('I(1 + (y > 0)) ~ .', data).fit().calibration(2)
        hdscore.poisson('I(y + x1**2) ~ .', data).fit(cov_type='HC1').calibration(2)
        hdscore.logit('I(y / (y + 1.37)) ~ .', data).fit(cov_type='HC1').calibration(2)
        hdscore.logit('cbind(9 * (y > 1), 9 * (y < 3)) ~ .',
            data).fit(cov_type='HC1').calibration(2)
        hdscore.poisson('I(y / 7) ~ .', data, var_weights=1 + data.index % 2).test('x1')
        hdscore.glm('I(y + 1) ~ .', data, 'gamma').fit(solver='glmnet')
        hdscore.mixedlm('y ~ .', data, groups=data.index // 4).fit(solver='glmnet')
        report(hdscore.mixedlm('x9 ~ .', data, groups=data.index % 16))
        hdscore.glm('y ~ .', data, derived(hdscore.families.Family, name='a',
            loss=Huber.loss)).fit()
        hdscore.glm('I(y > 0) ~ .', data, derived(hdscore.families.Binomial, loss=Steeper.loss))
        data = sample('mnlogit', 96, 12, 'ward site')
        fit = hdscore.mnlogit('y ~ .', data.assign(x5=data.x4, x6=data.x7 + data.x8)).fit('x1*[b]',
            method='sparse')
        [fit.test('x4'), fit.test('x6')]
        report(hdscore.mnlogit('y ~ .', confounded(sample('mnlogit', 64, 80))), method='sparse')
    """,
    "imputation and rows": """
        data = holed(sample('gaussian', 96, 4, 'site times firm'))
        model = hdscore.ols('y ~ x1 * x2 + C(site, Sum) + x3', data, missing='impute',
            freq_weights='times')
        fit = model.fit(['x1', 'x2'], method='sparse', seed=1)
        [fit.tidy(), model.exog, fit.test(['x1', 'x2']).conf_region(), fit.test('x1').influence()]
        [fit.test('Intercept'), fit.get_margeff('mean'), copied(fit).predict(data.dropna()[:2])]
        [fit.plot_coefficients(), fit.summary()]
        hdscore.ols('y ~ x3', data, missing='impute').fit().summary()
        data = holed(sample('poisson', 96, 4, 'firm'))
        hdscore.poisson('y ~ . | firm', data, missing='impute').test('x1')
        data = episodes(sample('cox', 48, 5), False)
        model = hdscore.cox('Surv(start, y, event) ~ . - subject', data)
        model.test('x1', cov_kwds={'groups': data.subject // 2}).influence()
        thin = sparse.csc_array(data.filter(like='x').clip(0))
        hdscore.Model(data[['start', 'y', 'event']], thin, 'cox', freq_weights=1 + data.subject % 2,
            ).fit().tidy()
    """,
    "large data": """
        hdscore.ols('y ~ .', sample('gaussian', 64, 1300)).fit().pvalues
        hdscore.logit('y ~ .', sample('binomial', 96, 1100)).fit().pvalues
        hdscore.ols('y ~ .', sample('gaussian', 64, 2100)).test('x4')
        data = sample('gaussian', 3200, 3, 'pair')
        data = data.assign(other=np.random.default_rng(0).permutation(3200) // 2)
        hdscore.ols('y ~ . | pair + other', pd.concat([data, data.assign(y=noise(data), x1=data.x2,
            other=data.other[::-1].to_numpy())], ignore_index=True)).fit(cov_type='HC3').tidy()
        hdscore.ols('y ~ . + C(pair) - other', data).fit(['x1', 'x2']).tidy()
    """,
}
