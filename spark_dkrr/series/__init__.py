"""Forecasts of a table that is one or many regular series. Start reading at `fit.py`.

A series is a subset of the rows, and its fit is a kernel ridge regression in time. One score,
summed over the series, tunes all of those fits. One more fit, across the series, corrects them.

Time is counted in *steps*. An *origin* is the first step that a forecast does not know, and a
*lead* is the number of steps from a series' last row to the row that is predicted.
"""
