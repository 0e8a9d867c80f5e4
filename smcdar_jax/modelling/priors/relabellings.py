"""Guessing which parameters might be interchangeable, as those of two planets or two peaks are."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

_MAX_LABELS = 4  # of each family; each guess costs a few evaluations to try


def relabellings(shapes: Mapping[str, tuple[int, ...]]) -> list[np.ndarray]:
    """Permutations of a position that swap two neighbouring labels everywhere at once.

    A label is a number that ends a name, as in "period1", or an index of equally long vectors.
    """
    sizes = [math.prod(shape) for shape in shapes.values()]
    everything = np.arange(sum(sizes))
    # The coordinates by family, label and stem.
    families: dict[int, dict[int, dict[str, np.ndarray]]] = defaultdict(lambda: defaultdict(dict))
    for (name, shape), own in zip(
        shapes.items(), np.split(everything, np.cumsum(sizes)), strict=False
    ):
        numbered = re.fullmatch(r"(.*?)(\d{1,9})", name)
        if numbered:
            families[0][int(numbered[2])][numbered[1]] = own
        elif len(shape) and len(own):
            for index, row in enumerate(own.reshape(shape[0], -1)[:_MAX_LABELS]):
                families[shape[0]][index][name] = row

    found = []
    for labels in families.values():
        for first, second in itertools.pairwise(
            labels[key] for key in sorted(labels)[:_MAX_LABELS]
        ):
            order = everything.copy()
            for stem in first.keys() & second.keys():
                if len(first[stem]) == len(second[stem]):
                    order[first[stem]], order[second[stem]] = second[stem], first[stem]
            found += [order] if (order != everything).any() else []
    return found
