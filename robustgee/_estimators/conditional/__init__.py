"""The fit on conditional residuals, which judges each row given its subject's other rows.

It serves working structures and the mixed model. ``docs/methods/conditional.md`` states the method in full, and its
last table gives the name in this folder for each symbol. Read the modules in this order:

- ``covariance/`` is linear algebra alone. ``errors`` and ``parameters`` describe the covariance V of a subject's rows,
  and ``precision`` inverts V*, which is V with the variances that the weights add. ``nested`` and ``crossed`` do so
  with one ``layer_update`` for each factor, and ``level_effects`` and ``posterior`` say what follows for the effects.
- ``weights`` and ``subjects`` turn residuals into the weights of rows and subjects.
- ``normal`` holds the model at one value of all its unknowns, and gives the scores there.
- ``search/`` finds the root, from ``start`` through the rounds of ``iteration``. ``scoring``, ``bounds`` and
  ``matrix_step`` update the covariance.
- ``equation`` linearises the equation at the root.
- ``solver``, ``working`` and ``specification`` connect the fit to the rest of the package.

The folder ``rates`` beside this one has the model for counts and amounts, which takes the place of ``normal``.
"""
