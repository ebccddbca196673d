"""Rows that are later than the training rows.

Rows that are near in time share their noise, so a held-out error rewards remembering them and says
little about next month. A preset therefore has a forecaster, which a backtest tunes and scores.
"""
