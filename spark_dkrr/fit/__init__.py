"""A whole fit: the plan, the recipe of `ensemble/`, and then the model and its warnings."""
