"""Covariances, tests, resampling and influence, each written once for every solver's Solution.

The formulas in this folder use the symbols of the manual's page "Standard errors and tests":

========  ============================================================================================
N, K      The numbers of rows and of subjects.
r         The number of working coefficients ``coef``, where ``params = origin + basis @ coef``.
U_i       The score of subject i. Every estimator solves ``sum_i U_i = 0``.
B         The bread: the derivative of ``sum_i U_i`` with respect to the coefficients is ``-B``.
X = QR    The whitened design and its QR decomposition. Subject i has the rows ``X_i`` and ``Q_i``.
G_i       ``Q_i'Q_i``, which is r by r. Its trace is the leverage of subject i.
A_i       ``(I - G_i)^(-1/2)``, with a pseudo-inverse where an eigenvalue of ``G_i`` is 1.
Cov       The estimated covariance of the working coefficients.
l, L      One contrast of the working coefficients, and a matrix with q contrasts as its rows.
W         A Wald statistic.
eta       The degrees of freedom of the Wishart distribution that approximates that of ``L Cov L'``.
========  ============================================================================================

To follow a default p-value, read the modules in this order:

1. ``covariance/leverage`` adjusts each score for its subject's leverage.
2. ``covariance/cov_types`` builds the sandwich from the adjusted scores.
3. ``covariance/degrees_of_freedom`` computes Satterthwaite's degrees of freedom, and eta.
4. ``testing/reference`` refers one contrast to t, and ``testing/hypotheses`` refers several to F.

``hat_matrix`` and ``subject_pairs`` hold the linear algebra that makes steps 1 and 3 fast.
"""
