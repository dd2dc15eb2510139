"""Each row judged given its subject's others: for working structures, and for the mixed model."""
