"""Looking for the features that tell groups apart: an ID, or numbers that recur together."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.columns.names import match
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.shuffle import fingerprints
from spark_dkrr.policy import groups as policy
from spark_dkrr.training.groups import NO_GROUP, GroupKey

_ENTITY = (
    "patient|subject|participant|person|customer|client|user|member|employee|student|player|"
    "household|account|machine|device|sensor|animal|entity"
)
_ID_NAME = re.compile(
    rf"(?i:(^|[\W_])(id|uuid)$|^id[\W_]|^({_ENTITY})[\W_]*(id|no|nr|number|name|key|code)?$)"
    r"|[a-z]I[Dd]$"
)


def key_of_columns(encoding: Encoding, names: Sequence[str]) -> GroupKey | None:
    """The key that is these columns, or None if one of them is no feature."""
    columns, owners = encoding.inputs
    spelt = [match(name, columns) for name in names]
    positions = [columns.index(name) for name in spelt if name is not None]
    if not names or len(positions) < len(names):
        return None
    features = np.flatnonzero(np.isin(owners, positions) & ~encoding.holds_words).tolist()
    recipe = encoding.recipe_of(features[0])
    if len(names) == 1 and recipe.is_category:
        return GroupKey(tuple(features), -1.0 if recipe.coded else 0.0)
    return GroupKey(tuple(features))


def columns_of(encoding: Encoding, features: Sequence[int]) -> list[str]:
    """The names of the columns that give these features."""
    columns, owners = encoding.inputs
    return [columns[position] for position in np.unique(owners[list(features)])]


def find_key(encoding: Encoding, rows: Block) -> GroupKey | None:
    """The key of the groups that a random sample of rows suggests, if any. It ignores the label."""
    chances = _chances_of_ties(encoding, rows.x)
    id_key = _find_id(encoding, rows.x, chances)
    key = id_key or _find_recurring_numbers(encoding, rows.x, chances)
    return None if key is None or _are_periods(encoding, key, rows.x) else key


def are_groups(sample: Block) -> bool:
    """Whether a sample of whole groups, by key, has many that recur and are not mere copies."""
    sizes = np.unique(sample.key, return_counts=True)[1]
    distinct_rows = len(np.unique(fingerprints(np.column_stack([sample.x, sample.y]))))
    return bool(
        np.count_nonzero(sizes > 1) >= policy.MIN_FOUND_GROUPS
        and sizes.max() <= policy.MAX_GROUP_SHARE * sample.size
        and sizes[sizes > 1].sum() >= policy.MIN_RECURRING_SHARE * sample.size
        and len(sizes) < policy.IDENTIFIED_SHARE * distinct_rows
    )


def key_of_named_groups(encoding: Encoding, name: str, sample: Block) -> GroupKey | None:
    """The column itself; or else the numbers that are constant in a group; or else None."""
    own_key = key_of_columns(encoding, [name])
    if own_key and _mostly_known(own_key, sample.x):
        return own_key
    first, second = _tied_pairs(sample.key)
    if not len(first):
        return own_key
    is_constant = (sample.x[first] == sample.x[second]).all(axis=0)
    constants = [j for j in _chances_of_ties(encoding, sample.x) if is_constant[j]]
    key = key_of_columns(encoding, columns_of(encoding, constants))
    group_count = len(np.unique(sample.key))
    if key and len(np.unique(key.hashes(sample.x))) >= policy.IDENTIFIED_SHARE * group_count:
        return key
    return own_key


def _mostly_known(key: GroupKey, x: Array) -> bool:
    return bool(np.mean(key.hashes(x) != NO_GROUP) >= policy.IDENTIFIED_SHARE)


def _chances_of_ties(encoding: Encoding, x: Array) -> dict[int, float]:
    """For each continuous feature, the probability that two different rows tie in it."""
    chances = {}
    for j, feature in enumerate(encoding.features):
        recipe = encoding.recipe_of(j)
        if feature.kind == "number" and not (recipe.is_date or recipe.follows_time):
            counts = np.unique(x[:, j], return_counts=True)[1]
            chance = float(counts @ (counts - 1)) / max(1, len(x) * (len(x) - 1))
            if 0 < chance <= policy.MAX_CHANCE_OF_TIE:
                chances[j] = chance
    return chances


def _tied_pairs(hashes: Array) -> tuple[Array, Array]:
    """Each row with the next that has its hash. A large pile so counts by rows, not by pairs."""
    order = np.argsort(hashes, kind="stable")
    ordered = hashes[order]
    tied = np.flatnonzero((ordered[:-1] == ordered[1:]) & (ordered[1:] != NO_GROUP))
    tied = tied[:: 1 + len(tied) // policy.MAX_TIED_PAIRS]
    return order[tied], order[tied + 1]


def _shares_of_ties(key: GroupKey, x: Array, chances: dict[int, float]) -> dict[int, float]:
    """For each other continuous feature, how often rows that tie in the key tie in it too."""
    first, second = _tied_pairs(key.hashes(x))
    if len(first) < policy.MIN_TIED_PAIRS:
        return {}
    shares = (x[first] == x[second]).mean(axis=0)
    return {j: float(shares[j]) for j in chances if j not in key.features}


def _find_id(encoding: Encoding, x: Array, chances: dict[int, float]) -> GroupKey | None:
    """A column that is named as an ID, or a category that implies several continuous features."""
    categories = {recipe.column for recipe in encoding.used if recipe.is_category}
    candidates = []
    for name in encoding.inputs[0]:
        is_named_id = bool(_ID_NAME.search(name))
        key = key_of_columns(encoding, [name]) if is_named_id or name in categories else None
        if key is None or encoding.time in key.features or not _mostly_known(key, x):
            continue
        count = len(np.unique(key.hashes(x)))
        if not policy.MIN_FOUND_GROUPS <= count <= len(x) - policy.MIN_TIED_PAIRS:
            continue
        shares = _shares_of_ties(key, x, chances).values()
        implies_several = sum(share >= policy.IMPLIED_SHARE for share in shares) > 1
        if implies_several or (is_named_id and len(x) <= policy.MAX_ROWS_PER_ID * count):
            candidates.append((implies_several, count, key))
    return max(candidates, key=lambda candidate: candidate[:2])[2] if candidates else None


def _find_recurring_numbers(
    encoding: Encoding, x: Array, chances: dict[int, float]
) -> GroupKey | None:
    """From one feature, add the one that ties with it most often, until they imply another."""
    for start in sorted(chances, key=lambda j: chances[j])[: policy.MAX_STARTS]:
        features = [start]
        for _ in range(policy.MAX_IMPLYING_COLUMNS):
            shares = _shares_of_ties(GroupKey(tuple(features)), x, chances)
            implied = [j for j, share in shares.items() if share >= policy.IMPLIED_SHARE]
            if implied and not _are_copies(features + implied, x, encoding):
                return key_of_columns(encoding, columns_of(encoding, features + implied))
            linked = [j for j, share in shares.items() if share >= policy.MIN_LIFT * chances[j]]
            if implied or not linked:
                break
            features.append(max(linked, key=shares.__getitem__))
    return None


def _are_copies(features: list[int], x: Array, encoding: Encoding) -> bool:
    """Whether the features are one quantity in several forms, such as a length and its square."""
    if len(columns_of(encoding, features)) == 1:
        return True
    steps = np.diff(x[np.argsort(x[:, features[0]])][:, features], axis=0)
    return bool(((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)).all())


def _are_periods(encoding: Encoding, key: GroupKey, x: Array) -> bool:
    if encoding.time is None:
        return False
    hashes = key.hashes(x)[np.argsort(x[:, encoding.time], kind="stable")]
    return bool(np.mean(hashes[1:] == hashes[:-1]) > policy.MAX_SAME_AS_PREVIOUS)
