"""The literature that reports and the manual cite."""

from __future__ import annotations

import re
from typing import NamedTuple

_ANNALS, _JASA = "Annals of Statistics", "Journal of the American Statistical Association"
_JRSS = "Journal of the Royal Statistical Society B"
_OLD_ANNALS = "Annals of Mathematical Statistics"


class Article(NamedTuple):
    """``authors`` are separated by semicolons, each as "Surname, Initials"."""

    authors: str
    year: int
    title: str
    place: str

    @property
    def surnames(self) -> str:
        """The authors as a citation names them."""
        return _series([author.split(",")[0] for author in self.authors.split("; ")])

    def is_cited(self, text: str) -> bool:
        """Whether the text has "Surnames (year)", "Surnames's (year)" or "Surnames, year"."""
        text = re.sub(rf"\b[A-Z]\w+ and {self.surnames}", "", text)  # the last of other authors
        return bool(re.search(rf"(?<!\w){self.surnames}(?:'s)?,? \(?{self.year}", text))

    def __str__(self) -> str:
        return f"{_series(self.authors.split('; '))} ({self.year}). {self.title}. {self.place}."


def _series(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def with_references(sentences: list[str]) -> str:
    """The sentences as one paragraph, and then a line for each article that they cite."""
    paragraph = " ".join(sentences)
    cited = [str(article) for article in ARTICLES if article.is_cited(paragraph)]
    return "\n".join([paragraph, "", "References", *cited])


ARTICLES = (
    Article(
        "Anders, S.; Huber, W.",
        2010,
        "Differential expression analysis for sequence count data",
        "Genome Biology 11, R106",
    ),
    Article(
        "Anderson, T. W.; Rubin, H.",
        1949,
        "Estimation of the parameters of a single equation in a complete system of stochastic "
        "equations",
        f"{_OLD_ANNALS} 20(1), 46-63",
    ),
    Article(
        "Au, S.-K.; Beck, J. L.",
        2001,
        "Estimation of small failure probabilities in high dimensions by subset simulation",
        "Probabilistic Engineering Mechanics 16(4), 263-277",
    ),
    Article(
        "Barnard, J.; Rubin, D. B.",
        1999,
        "Small-sample degrees of freedom with multiple imputation",
        "Biometrika 86(4), 948-955",
    ),
    Article(
        "Bartlett, J. W.; Seaman, S. R.; White, I. R.; Carpenter, J. R.",
        2015,
        "Multiple imputation of covariates by fully conditional specification: accommodating the "
        "substantive model",
        "Statistical Methods in Medical Research 24(4), 462-487",
    ),
    Article(
        "Bell, R. M.; McCaffrey, D. F.",
        2002,
        "Bias reduction in standard errors for linear regression with multi-stage samples",
        "Survey Methodology 28(2), 169-181",
    ),
    Article(
        "Belloni, A.; Chernozhukov, V.",
        2013,
        "Least squares after model selection in high-dimensional sparse models",
        "Bernoulli 19(2), 521-547",
    ),
    Article(
        "Belloni, A.; Chernozhukov, V.; Hansen, C.",
        2014,
        "Inference on treatment effects after selection among high-dimensional controls",
        "Review of Economic Studies 81(2), 608-650",
    ),
    Article(
        "Benjamini, Y.; Hochberg, Y.",
        1995,
        "Controlling the false discovery rate: a practical and powerful approach to multiple "
        "testing",
        f"{_JRSS} 57(1), 289-300",
    ),
    Article(
        "Binder, D. A.",
        1983,
        "On the variances of asymptotically normal estimators from complex surveys",
        "International Statistical Review 51(3), 279-292",
    ),
    Article(
        "Cai, T. T.; Guo, Z.",
        2017,
        "Confidence intervals for high-dimensional linear regression: minimax rates and adaptivity",
        f"{_ANNALS} 45(2), 615-646",
    ),
    Article(
        "Callaway, B.; Sant'Anna, P. H. C.",
        2021,
        "Difference-in-differences with multiple time periods",
        "Journal of Econometrics 225(2), 200-230",
    ),
    Article(
        "Cameron, A. C.; Gelbach, J. B.; Miller, D. L.",
        2008,
        "Bootstrap-based improvements for inference with clustered errors",
        "Review of Economics and Statistics 90(3), 414-427",
    ),
    Article(
        "Cameron, A. C.; Gelbach, J. B.; Miller, D. L.",
        2011,
        "Robust inference with multiway clustering",
        "Journal of Business & Economic Statistics 29(2), 238-249",
    ),
    Article(
        "Candès, E.; Tao, T.",
        2007,
        "The Dantzig selector: statistical estimation when p is much larger than n",
        f"{_ANNALS} 35(6), 2313-2351",
    ),
    Article(
        "Chernozhukov, V.; Chetverikov, D.; Kato, K.",
        2013,
        "Gaussian approximations and multiplier bootstrap for maxima of sums of high-dimensional "
        "random vectors",
        f"{_ANNALS} 41(6), 2786-2819",
    ),
    Article(
        "Chernozhukov, V.; Hansen, C.; Spindler, M.",
        2015,
        "Post-selection and post-regularization inference in linear models with many controls and "
        "instruments",
        "American Economic Review 105(5), 486-490",
    ),
    Article(
        "Chernozhukov, V.; Cinelli, C.; Newey, W.; Sharma, A.; Syrgkanis, V.",
        2022,
        "Long story short: omitted variable bias in causal machine learning",
        "NBER Working Paper 30302",
    ),
    Article(
        "Cinelli, C.; Hazlett, C.",
        2020,
        "Making sense of sensitivity: extending omitted variable bias",
        f"{_JRSS} 82(1), 39-67",
    ),
    Article("Cox, D. R.", 1972, "Regression models and life-tables", f"{_JRSS} 34(2), 187-220"),
    Article(
        "Crump, R. K.; Hotz, V. J.; Imbens, G. W.; Mitnik, O. A.",
        2009,
        "Dealing with limited overlap in estimation of average treatment effects",
        "Biometrika 96(1), 187-199",
    ),
    Article(
        "Daniels, H. E.",
        1954,
        "Saddlepoint approximations in statistics",
        f"{_OLD_ANNALS} 25(4), 631-650",
    ),
    Article(
        "Dobriban, E.; Owen, A. B.",
        2019,
        "Deterministic parallel analysis: an improved method for selecting factors and "
        "principal components",
        f"{_JRSS} 81(1), 163-183",
    ),
    Article(
        "Driscoll, J. C.; Kraay, A. C.",
        1998,
        "Consistent covariance matrix estimation with spatially dependent panel data",
        "Review of Economics and Statistics 80(4), 549-560",
    ),
    Article(
        "Efron, B.",
        1977,
        "The efficiency of Cox's likelihood function for censored data",
        f"{_JASA} 72(359), 557-565",
    ),
    Article(
        "Fan, J.; Ke, Y.; Wang, K.",
        2020,
        "Factor-adjusted regularized model selection",
        "Journal of Econometrics 216(1), 71-85",
    ),
    Article(
        "Fan, J.; Li, R.",
        2001,
        "Variable selection via nonconcave penalized likelihood and its oracle properties",
        f"{_JASA} 96(456), 1348-1360",
    ),
    Article(
        "Farrell, M. H.",
        2015,
        "Robust inference on average treatment effects with possibly more covariates than "
        "observations",
        "Journal of Econometrics 189(1), 1-23",
    ),
    Article(
        "Fine, J. P.; Gray, R. J.",
        1999,
        "A proportional hazards model for the subdistribution of a competing risk",
        f"{_JASA} 94(446), 496-509",
    ),
    Article(
        "Fernandes, M.; Guerre, E.; Horta, E.",
        2021,
        "Smoothing quantile regressions",
        "Journal of Business & Economic Statistics 39(1), 338-357",
    ),
    Article(
        "Firth, D.",
        1993,
        "Bias reduction of maximum likelihood estimates",
        "Biometrika 80(1), 27-38",
    ),
    Article(
        "Goeman, J. J.; van de Geer, S. A.; van Houwelingen, H. C.",
        2006,
        "Testing against a high dimensional alternative",
        f"{_JRSS} 68(3), 477-493",
    ),
    Article(
        "Goodman-Bacon, A.",
        2021,
        "Difference-in-differences with variation in treatment timing",
        "Journal of Econometrics 225(2), 254-277",
    ),
    Article(
        "Grambsch, P. M.; Therneau, T. M.",
        1994,
        "Proportional hazards tests and diagnostics based on weighted residuals",
        "Biometrika 81, 515-526",
    ),
    Article(
        "Hansen, L. P.",
        1982,
        "Large sample properties of generalized method of moments estimators",
        "Econometrica 50(4), 1029-1054",
    ),
    Article(
        "Hoerl, A. E.; Kennard, R. W.",
        1970,
        "Ridge regression: biased estimation for nonorthogonal problems",
        "Technometrics 12(1), 55-67",
    ),
    Article(
        "Holm, S.",
        1979,
        "A simple sequentially rejective multiple test procedure",
        "Scandinavian Journal of Statistics 6(2), 65-70",
    ),
    Article(
        "Huber, P. J.",
        1964,
        "Robust estimation of a location parameter",
        "Annals of Mathematical Statistics 35(1), 73-101",
    ),
    Article(
        "Imbens, G. W.; Angrist, J. D.",
        1994,
        "Identification and estimation of local average treatment effects",
        "Econometrica 62(2), 467-475",
    ),
    Article(
        "Imhof, J. P.",
        1961,
        "Computing the distribution of quadratic forms in normal variables",
        "Biometrika 48(3-4), 419-426",
    ),
    Article(
        "Kleibergen, F.",
        2002,
        "Pivotal statistics for testing structural parameters in instrumental variables regression",
        "Econometrica 70(5), 1781-1803",
    ),
    Article(
        "Kline, P.; Santos, A.",
        2012,
        "A score based approach to wild bootstrap inference",
        "Journal of Econometric Methods 1(1), 23-41",
    ),
    Article(
        "Langsrud, Ø.",
        2005,
        "Rotation tests",
        "Statistics and Computing 15, 53-60",
    ),
    Article(
        "Li, K. H.; Meng, X.-L.; Raghunathan, T. E.; Rubin, D. B.",
        1991,
        "Significance levels from repeated p-values with multiply-imputed data",
        "Statistica Sinica 1(1), 65-92",
    ),
    Article(
        "Li, K. H.; Raghunathan, T. E.; Rubin, D. B.",
        1991,
        "Large-sample significance levels from multiply imputed data using moment-based "
        "statistics and an F reference distribution",
        f"{_JASA} 86, 1065-1073",
    ),
    Article(
        "Liang, K.-Y.; Zeger, S. L.",
        1986,
        "Longitudinal data analysis using generalized linear models",
        "Biometrika 73(1), 13-22",
    ),
    Article(
        "Lund, S. P.; Nettleton, D.; McCarthy, D. J.; Smyth, G. K.",
        2012,
        "Detecting differential expression in RNA-sequence data using quasi-likelihood with "
        "shrunken dispersion estimates",
        "Statistical Applications in Genetics and Molecular Biology 11(5)",
    ),
    Article(
        "Machado, J. A. F.; Santos Silva, J. M. C.",
        2005,
        "Quantiles for counts",
        f"{_JASA} 100(472), 1226-1237",
    ),
    Article(
        "MacKinnon, J. G.; Nielsen, M. Ø.; Webb, M. D.",
        2023,
        "Fast and reliable jackknife and bootstrap methods for cluster-robust inference",
        "Journal of Applied Econometrics 38(5), 671-694",
    ),
    Article(
        "MacKinnon, J. G.; White, H.",
        1985,
        "Some heteroskedasticity-consistent covariance matrix estimators with improved finite "
        "sample properties",
        "Journal of Econometrics 29(3), 305-325",
    ),
    Article(
        "McCullagh, P.",
        1980,
        "Regression models for ordinal data",
        f"{_JRSS} 42(2), 109-142",
    ),
    Article(
        "Miettinen, O. S.; Nurminen, M.",
        1985,
        "Comparative analysis of two rates",
        "Statistics in Medicine 4(2), 213-226",
    ),
    Article(
        "Nadeau, C.; Bengio, Y.",
        2003,
        "Inference for the generalization error",
        "Machine Learning 52, 239-281",
    ),
    Article(
        "Newey, W. K.; West, K. D.",
        1987,
        "A simple, positive semi-definite, heteroskedasticity and autocorrelation consistent "
        "covariance matrix",
        "Econometrica 55(3), 703-708",
    ),
    Article(
        "Ning, Y.; Liu, H.",
        2017,
        "A general theory of hypothesis tests and confidence regions for sparse high dimensional "
        "models",
        f"{_ANNALS} 45(1), 158-195",
    ),
    Article(
        "Pustejovsky, J. E.; Tipton, E.",
        2018,
        "Small-sample methods for cluster-robust variance estimation and hypothesis testing in "
        "fixed effects models",
        "Journal of Business & Economic Statistics 36(4), 672-683",
    ),
    Article(
        "Rao, J. N. K.; Scott, A. J.",
        1981,
        "The analysis of categorical data from complex sample surveys: chi-squared tests for "
        "goodness of fit and independence in two-way tables",
        f"{_JASA} 76(374), 221-230",
    ),
    Article(
        "Robins, J. M.; Wang, N.",
        2000,
        "Inference for imputation estimators",
        "Biometrika 87(1), 113-124",
    ),
    Article(
        "Robins, J. M.; Rotnitzky, A.; Zhao, L. P.",
        1994,
        "Estimation of regression coefficients when some regressors are not always observed",
        f"{_JASA} 89(427), 846-866",
    ),
    Article(
        "Romano, J. P.; Wolf, M.",
        2005,
        "Stepwise multiple testing as formalized data snooping",
        "Econometrica 73(4), 1237-1282",
    ),
    Article(
        "Roodman, D.; Nielsen, M. Ø.; MacKinnon, J. G.; Webb, M. D.",
        2019,
        "Fast and wild: bootstrap inference in Stata using boottest",
        "Stata Journal 19(1), 4-60",
    ),
    Article(
        "Rubin, D. B.",
        1987,
        "Multiple imputation for nonresponse in surveys",
        "Wiley, New York",
    ),
    Article(
        "Sant'Anna, P. H. C.; Zhao, J.",
        2020,
        "Doubly robust difference-in-differences estimators",
        "Journal of Econometrics 219(1), 101-122",
    ),
    Article(
        "Sargan, J. D.",
        1958,
        "The estimation of economic relationships using instrumental variables",
        "Econometrica 26(3), 393-415",
    ),
    Article(
        "Satterthwaite, F. E.",
        1946,
        "An approximate distribution of estimates of variance components",
        "Biometrics Bulletin 2(6), 110-114",
    ),
    Article(
        "Smyth, G. K.",
        2004,
        "Linear models and empirical Bayes methods for assessing differential expression in "
        "microarray experiments",
        "Statistical Applications in Genetics and Molecular Biology 3(1), article 3",
    ),
    Article(
        "Sun, T.; Zhang, C.-H.",
        2012,
        "Scaled sparse linear regression",
        "Biometrika 99(4), 879-898",
    ),
    Article(
        "Tibshirani, R.",
        1996,
        "Regression shrinkage and selection via the lasso",
        f"{_JRSS} 58(1), 267-288",
    ),
    Article(
        "VanderWeele, T. J.; Ding, P.",
        2017,
        "Sensitivity analysis in observational research: introducing the E-value",
        "Annals of Internal Medicine 167(4), 268-274",
    ),
    Article(
        "von Hippel, P. T.",
        2009,
        "How to impute interactions, squares, and other transformed variables",
        "Sociological Methodology 39(1), 265-291",
    ),
    Article(
        "Wang, C.; Parmigiani, G.; Dominici, F.",
        2012,
        "Bayesian effect estimation accounting for adjustment uncertainty",
        "Biometrics 68(3), 661-671",
    ),
    Article(
        "Wang, G.; Sarkar, A.; Carbonetto, P.; Stephens, M.",
        2020,
        "A simple new approach to variable selection in regression, with application to genetic "
        "fine mapping",
        f"{_JRSS} 82, 1273-1300",
    ),
    Article(
        "Wang, J.; Zhao, Q.; Hastie, T.; Owen, A. B.",
        2017,
        "Confounder adjustment in multiple hypothesis testing",
        f"{_ANNALS} 45(5), 1863-1894",
    ),
    Article(
        "Webb, M. D.",
        2023,
        "Reworking wild bootstrap-based inference for clustered errors",
        "Canadian Journal of Economics 56(3), 839-858",
    ),
    Article(
        "White, H.",
        1980,
        "A heteroskedasticity-consistent covariance matrix estimator and a direct test for "
        "heteroskedasticity",
        "Econometrica 48(4), 817-838",
    ),
    Article(
        "Wu, M. C.; Lee, S.; Cai, T.; Li, Y.; Boehnke, M.; Lin, X.",
        2011,
        "Rare-variant association testing for sequencing data with the sequence kernel "
        "association test",
        "American Journal of Human Genetics 89(1), 82-93",
    ),
    Article(
        "Zhang, C.-H.",
        2010,
        "Nearly unbiased variable selection under minimax concave penalty",
        f"{_ANNALS} 38(2), 894-942",
    ),
)
