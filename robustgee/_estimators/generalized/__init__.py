"""The mixed model for binary, ordered and count responses and for amounts, as a Gaussian one on pseudo-data.

``docs/methods/generalized.md`` states the method. Read the modules in this order:

- ``quadrature`` integrates a density from ``_families/densities.py`` over a normal predictor.
- ``model`` turns those integrals into pseudo-data, and holds the Gaussian model that they make.
- ``solver`` iterates, and ``information`` gives the errors of all the parameters.
- ``misfit`` checks the family, ``fitted`` describes the fit, and ``specification`` checks the options.
"""
