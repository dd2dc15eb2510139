"""Everything about a fit that its user must not miss, with a file for each kind of trouble.

A check is a function from a fit to its cautions, and stands beside the statistic that it rests on. Each caution says
what was seen and what to do, and goes into the summary. All but the mere notes are also raised as warnings. So a check
reports only what is both statistically significant and large enough to matter, and is cheap on clean data.
"""
