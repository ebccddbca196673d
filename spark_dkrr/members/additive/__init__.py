"""The additive effects: ridge regression with an additive kernel, in primal form."""
