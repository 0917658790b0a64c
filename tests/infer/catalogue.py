"""An instance of each of NumPyro's distribution classes, as a function of a number ``a`` between 1 and 2."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

LOC, SHARES = np.array([0.4, -1.1]), np.array([0.5, 0.2, 0.3])
ROOT = np.array([[1.2, 0.0], [-0.5, 0.7]])
COVARIANCE, CORRELATION = ROOT @ ROOT.T, np.array([[1.0, -0.4], [-0.4, 1.0]])
FLAGS = np.array([True, False])


def mixing():
    return dist.Categorical(np.array([0.3, 0.7]))


CONTINUOUS = {
    "AsymmetricLaplace": lambda a: dist.AsymmetricLaplace(0.3, a, 0.6),
    "AsymmetricLaplaceQuantile": lambda a: dist.AsymmetricLaplaceQuantile(0.3, a, 0.2),
    "Beta": lambda a: dist.Beta(a, 3.0),
    "BetaProportion": lambda a: dist.BetaProportion(0.3, 4 * a),
    "CAR": lambda a: dist.CAR(LOC, 0.6, a, np.array([[0.0, 1.0], [1.0, 0.0]])),
    "Cauchy": lambda a: dist.Cauchy(0.3, a),
    "Chi2": lambda a: dist.Chi2(3 * a),
    "CirculantNormal": lambda a: dist.CirculantNormal(np.arange(4.0), a * jnp.array([1.0, 0.3, 0.1, 0.3])),
    "Dagum": lambda a: dist.Dagum(a, 3.0, 0.7),
    "Dirichlet": lambda a: dist.Dirichlet(8 * a * SHARES),
    "DoublyTruncatedPowerLaw": lambda a: dist.DoublyTruncatedPowerLaw(-a, 0.5, 3.0),
    "EulerMaruyama": lambda a: dist.EulerMaruyama(jnp.arange(3.0) / 2, lambda x, t: (-x, 0.7), dist.Normal(0.3, a)),
    "ExpandedDistribution": lambda a: dist.Gumbel(LOC[:, None], a).expand((2, 3)),
    "Exponential": dist.Exponential,
    "FoldedDistribution": lambda a: dist.FoldedDistribution(dist.Normal(0.8, a)),
    "Gamma": lambda a: dist.Gamma(2 * a, 0.7),
    "GaussianCopula": lambda a: dist.GaussianCopula(dist.Normal(LOC, a), CORRELATION),
    "GaussianRandomWalk": lambda a: dist.GaussianRandomWalk(a, 3),
    "GaussianStateSpace": lambda a: dist.GaussianStateSpace(3, jnp.array(ROOT / 2), a * COVARIANCE),
    "Gompertz": lambda a: dist.Gompertz(a, 0.7),
    "Gumbel": lambda a: dist.Gumbel(0.3, a),
    "HalfCauchy": dist.HalfCauchy,
    "HalfNormal": dist.HalfNormal,
    "Independent": lambda a: dist.Logistic(LOC, a).to_event(1),
    "InverseGamma": lambda a: dist.InverseGamma(3.0, a),
    "InverseWishart": lambda a: dist.InverseWishart(6.0, a * COVARIANCE),
    "InverseWishartCholesky": lambda a: dist.InverseWishartCholesky(6.0, a * COVARIANCE),
    "Kumaraswamy": lambda a: dist.Kumaraswamy(a, 3.0),
    "LKJ": lambda a: dist.LKJ(3, 2 * a),
    "LKJCholesky": lambda a: dist.LKJCholesky(3, 2 * a),
    "Laplace": lambda a: dist.Laplace(0.3, a),
    "LeftCensoredDistribution": lambda a: dist.LeftCensoredDistribution(dist.Uniform(-0.5, a), FLAGS),
    "LeftTruncatedDistribution": lambda a: dist.TruncatedNormal(0.3, a, low=-0.5),
    "LeftTruncatedGamma": lambda a: dist.LeftTruncatedGamma(dist.Gamma(2.0, a), 0.5),
    "Levy": lambda a: dist.Levy(0.3, a),
    "LogNormal": lambda a: dist.LogNormal(0.3, a),
    "LogUniform": lambda a: dist.LogUniform(0.5, 3 * a),
    "Logistic": lambda a: dist.Logistic(0.3, a),
    "LowRankMultivariateNormal": lambda a: dist.LowRankMultivariateNormal(LOC, a * ROOT[:, :1], SHARES[:2]),
    "LowerTruncatedPowerLaw": lambda a: dist.LowerTruncatedPowerLaw(-2 * a, 0.5),
    "MaskedDistribution": lambda a: dist.Normal(LOC, a).mask(np.ones(2, bool)),
    "MatrixNormal": lambda a: dist.MatrixNormal(CORRELATION, a * ROOT, ROOT),
    "MixtureGeneral": lambda a: dist.MixtureGeneral(mixing(), [dist.Normal(-1.0, a), dist.Gumbel(2.0)]),
    "MixtureSameFamily": lambda a: dist.MixtureSameFamily(mixing(), dist.Normal(2 * LOC, a)),
    "MultivariateNormal": lambda a: dist.MultivariateNormal(LOC, a * COVARIANCE),
    "MultivariateStudentT": lambda a: dist.MultivariateStudentT(3 * a, LOC, ROOT),
    "Normal": lambda a: dist.Normal(0.3, a),
    "Pareto": lambda a: dist.Pareto(0.5, 2 * a),
    "RelaxedBernoulliLogits": lambda a: dist.RelaxedBernoulliLogits(a, 0.4),
    "RightCensoredDistribution": lambda a: dist.RightCensoredDistribution(dist.Uniform(-0.5, a), FLAGS),
    "RightTruncatedDistribution": lambda a: dist.TruncatedNormal(0.3, a, high=0.9),
    "RightTruncatedGamma": lambda a: dist.RightTruncatedGamma(dist.Gamma(2.0, a), 1.5),
    "SineBivariateVonMises": lambda a: dist.SineBivariateVonMises(0.4, -1.1, 2 * a, 3.0, correlation=0.8),
    "SineSkewed": lambda a: dist.SineSkewed(dist.VonMises(LOC, a).to_event(1), np.array([0.5, -0.2])),
    "SoftLaplace": lambda a: dist.SoftLaplace(0.3, a),
    "StudentT": lambda a: dist.StudentT(3 * a, 0.3, 0.7),
    "TransformedDistribution": lambda a: dist.TransformedDistribution(
        dist.Normal(LOC, a), transforms.OrderedTransform()
    ),
    "TruncatedPolyaGamma": lambda a: dist.TruncatedPolyaGamma(),
    "TwoSidedTruncatedDistribution": lambda a: dist.TruncatedNormal(0.3, a, low=-0.5, high=2.0),
    "TwoSidedTruncatedGamma": lambda a: dist.TwoSidedTruncatedGamma(dist.Gamma(2.0, a), 0.5, 2.5),
    "Uniform": lambda a: dist.Uniform(-0.5, a),
    "VonMises": lambda a: dist.VonMises(0.8, a),
    "Weibull": lambda a: dist.Weibull(0.7, a),
    "Wishart": lambda a: dist.Wishart(6.0, a * COVARIANCE),
    "WishartCholesky": lambda a: dist.WishartCholesky(6.0, a * COVARIANCE),
    "ZeroSumNormal": lambda a: dist.ZeroSumNormal(a, (3,)),
}

DISCRETE = {
    "BernoulliLogits": dist.BernoulliLogits,
    "BernoulliProbs": lambda a: dist.BernoulliProbs(a / 4),
    "BetaBinomial": lambda a: dist.BetaBinomial(a, 3.0, 6),
    "BetaNegativeBinomial": lambda a: dist.BetaNegativeBinomial(4.0, 2 * a, 3.0),
    "BinomialLogits": lambda a: dist.BinomialLogits(a, 6),
    "BinomialProbs": lambda a: dist.BinomialProbs(a / 4, 6),
    "CategoricalLogits": lambda a: dist.CategoricalLogits(3 * a * SHARES),
    "CategoricalProbs": lambda a: dist.CategoricalProbs(SHARES**a / jnp.sum(SHARES**a)),
    "DirichletMultinomial": lambda a: dist.DirichletMultinomial(4 * a * SHARES, 3),
    "DiscreteUniform": lambda a: dist.DiscreteUniform(2, 6),
    "GammaPoisson": lambda a: dist.GammaPoisson(a, 0.7),
    "GeometricLogits": lambda a: dist.GeometricLogits(-a),
    "GeometricProbs": lambda a: dist.GeometricProbs(a / 4),
    "HurdleLogits": lambda a: dist.HurdleLogits(dist.Poisson(a), -0.5),
    "HurdlePoisson": lambda a: dist.HurdlePoisson(0.3, a),
    "HurdleProbs": lambda a: dist.HurdleProbs(dist.Binomial(6, a / 4), 0.3),
    "MultinomialLogits": lambda a: dist.MultinomialLogits(3 * a * SHARES, 3),
    "MultinomialProbs": lambda a: dist.MultinomialProbs(SHARES**a / jnp.sum(SHARES**a), 3),
    "NegativeBinomial2": lambda a: dist.NegativeBinomial2(a, 3.0),
    "NegativeBinomialLogits": lambda a: dist.NegativeBinomialLogits(3.0, -a),
    "NegativeBinomialProbs": lambda a: dist.NegativeBinomialProbs(3.0, a / 4),
    "OrderedLogistic": lambda a: dist.OrderedLogistic(a, np.array([0.2, 1.9])),
    "Poisson": dist.Poisson,
    "ZeroInflatedLogits": lambda a: dist.ZeroInflatedLogits(dist.Poisson(a), -0.5),
    "ZeroInflatedPoisson": lambda a: dist.ZeroInflatedPoisson(0.3, a),
    "ZeroInflatedProbs": lambda a: dist.ZeroInflatedProbs(dist.Binomial(6, a / 4), 0.3),
}

# These have no density that moves on the real line could follow. Each comes with two observations.
IMMOVABLE = {
    "Delta": (lambda a: dist.Delta(0.5, -a), [0.5, 0.5]),
    "HurdleGamma": (lambda a: dist.HurdleGamma(0.3, a, 0.7), [0.0, 1.4]),
    "HurdleLogNormal": (lambda a: dist.HurdleLogNormal(0.3, 0.2, a), [0.0, 1.4]),
    "ProjectedNormal": (lambda a: dist.ProjectedNormal(a * LOC), [[0.6, -0.8], [0.0, 1.0]]),
}
UNDRAWABLE = {
    "ImproperUniform": (lambda a: dist.ImproperUniform(constraints.positive, (), ()), [0.4, 1.4]),
    "IntervalCensoredDistribution": (
        lambda a: dist.IntervalCensoredDistribution(dist.Normal(0.3, a), FLAGS, np.zeros(2, bool)),
        [[[-np.inf, 0.2], [0.1, 1.5]], [[-np.inf, 1.0], [-2.0, 0.5]]],
    ),
}
DRAWN_BY_TFP = {
    "GaussianCopulaBeta": (
        lambda a: dist.GaussianCopulaBeta(a * np.array([2.0, 3.0]), 4.0, CORRELATION),
        [[0.2, 0.7], [0.5, 0.4]],
    ),
}
FACTORS = {"Unit"}
