"""Raw tables with a known truth, and a fit on one with no Spark."""

import numpy as np
import pandas as pd

from spark_dkrr import KernelRidgeRegression, KernelRidgeRegressionModel
from spark_dkrr.fit.arrays import fit_frame

ZIPS = [f"{code:05}" for code in np.random.default_rng(5).integers(500, 30_000, 30)]


def homes(rows=400, seed=0):
    """The noise, and so the least RMSE, is 5."""
    random = np.random.default_rng(seed)
    size, age = random.uniform(40, 200, rows).round(), random.uniform(0, 60, rows).round(1)
    price = 100 + 2 * size - 1.5 * age + random.normal(0, 5, rows)
    return pd.DataFrame({"size": size, "age": age, "price": price})


def with_zips(rows=400, seed=0):
    table, codes = homes(rows, seed), np.random.default_rng(seed + 9).integers(0, 30, rows)
    effects = np.random.default_rng(6).normal(0, 50, 30)
    return table.assign(area=np.array(ZIPS)[codes], price=table.price + effects[codes])


def fitted(table, label="price", categorical=(), weights=None, **params):
    settings = KernelRidgeRegression(**params)._settings()
    model = KernelRidgeRegressionModel._of(fit_frame(table, label, settings, categorical, weights))
    return model.setFeaturesCols(list(table.columns.drop(label)))


def refitted(model, table, label="price", **params):
    settings = KernelRidgeRegression(**params)._settings()
    found = KernelRidgeRegressionModel._of(fit_frame(table, label, settings, earlier=model._model))
    return found.setFeaturesCols(list(table.columns.drop(label)))


def error(model, table, label="price"):
    return float(np.sqrt(np.mean((model.predict(table) - table[label]) ** 2)))


def daily_sales(days=490, seed=0):
    """A trend, a promotion, a cycle that no calendar knows, and noise of 5."""
    random, t = np.random.default_rng(seed), np.arange(days)
    promo, day = random.integers(0, 2, days), pd.date_range("2023-01-01", periods=days)
    sales = 500 + 0.5 * t + 40 * promo + 30 * np.sin(2 * np.pi * t / 90)
    return pd.DataFrame({"day": day, "promo": promo, "sales": sales + random.normal(0, 5, days)})


def used_cars(rows=600, seed=0):
    """A skewed price whose logarithm is additive, with noise of 0.05, a category and gaps."""
    random, makes = np.random.default_rng(seed), np.random.default_rng(1).normal(0, 0.7, 20)
    make, age = random.integers(0, 20, rows), random.uniform(0, 15, rows)
    unknown = random.random(rows) < 0.1
    log = 9 + makes[make] - np.where(unknown, 2.0, 0.12 * age) + random.normal(0, 0.05, rows)
    columns = {"make": [f"make {k}" for k in make], "age": np.where(unknown, np.nan, age)}
    return pd.DataFrame({**columns, "idle": random.normal(size=rows), "price": np.exp(log)})


def coverage(model, table, label="price"):
    lower, upper = model.predictInterval(table)
    return float(np.mean((lower <= table[label]) & (table[label] <= upper)))


def weekly_panel(stores=4, weeks=120, seed=0):
    """Three items in each store, with a level, a yearly season, a promotion and noise of 5."""
    random = np.random.default_rng(seed)
    week, store, item = np.indices((weeks, stores, 3)).reshape(3, -1)
    promo = (random.random(len(week)) < 0.2).astype(int)
    level = 100 + 40 * store + 25 * item + 15 * np.sin(2 * np.pi * week / 52)
    columns = {
        "week": pd.date_range("2022-01-03", periods=weeks, freq="7D").date[week],
        "promo": promo,
        "store": store + 1,
        "item": np.array(["milk", "rice", "tea"])[item],
    }
    return pd.DataFrame({**columns, "sales": level + 30 * promo + random.normal(0, 5, len(week))})


def patients(count, seed, visits=8, prefix="p", decimals=1):
    """Constant age, height and weight, a spread of 10 between patients, and noise of 2."""
    random = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "patient": [f"{prefix}{k}" for k in range(count)],
            "age": random.uniform(20, 80, count).round(decimals),
            "height": random.normal(170, 10, count).round(decimals),
            "weight": random.normal(75, 12, count).round(decimals),
            "y": random.normal(90, 10, count),
        }
    )
    rows = people.loc[people.index.repeat(visits)].reset_index(drop=True)
    rows["dose"] = random.uniform(0, 10, len(rows))
    rows["y"] += 0.3 * rows.age + 0.5 * rows.dose + random.normal(0, 2, len(rows))
    return rows


WORD_EFFECTS = {"gold": 30.0, "antique": 15.0, "broken": -25.0}
_FILLERS = """ring vase clock lamp chair desk mirror bowl plate spoon frame rug red blue green small
    large round square old new plain"""


def listings(rows=300, seed=0):
    """A price that three words of a title move, with noise of 1. Hardly any title recurs."""
    random = np.random.default_rng(seed)
    has = random.random((rows, len(WORD_EFFECTS))) < 0.3
    titles = [
        " ".join(random.permutation([*np.array(list(WORD_EFFECTS))[row], *fillers]))
        for row, fillers in zip(has, random.choice(_FILLERS.split(), (rows, 4)), strict=True)
    ]
    size = random.uniform(0, 10, rows)
    price = 100 + 2 * size + has @ list(WORD_EFFECTS.values()) + random.normal(0, 1, rows)
    return pd.DataFrame({"title": titles, "size": size, "price": price})
