"""The fit on conditional residuals for counts and amounts, in which each subject has a level that multiplies its means.

``docs/methods/conditional-counts.md`` states the method in full, and its last table gives the name in this folder for
each symbol. The iteration is that of the folder above, and the laws are in ``_families/conditional.py``. Read the
modules in this order:

- ``levels`` estimates a subject's level from its rows.
- ``rows`` gives the law of each row and subject, and ``judging`` the allowances for a subject's deviate.
- ``correction`` has the consistency corrections, and ``scores`` the estimating equations.
- ``model`` holds all these at one value of the unknowns, for the iteration.
- ``start`` and ``solver`` find the root, and ``equation`` linearises the equation there.
- ``specification`` checks the options.
"""
