"""A fit of new rows with an earlier model's choices, in place of every search."""

from spark_dkrr.fit.refit.recipe import refit_settings

__all__ = ["refit_settings"]
