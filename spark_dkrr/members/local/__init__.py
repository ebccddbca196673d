"""Kernel ridge fits on overlapping cells of neighbouring rows.

A mean of random subsets cannot resolve detail finer than one subset's spacing. A cell sees its rows
at full density. `cells` builds the cells, `fitting` fits them, and `prediction` blends them.
"""
