"""The paper's estimator as a member: the mean of the subsets' fits, tuned by dGCV."""
