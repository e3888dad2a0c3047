"""A column's categories: finding them in a first table, and finding a cell's own among them."""

from collections import Counter
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.cells import fold, to_word
from torch_mcde.tables.columns import as_text
from torch_mcde.tables.schema import MISSING, CategoryFeature

_WORDS_FOR_NOTHING = {"none", "nil"}  # a gap among numbers, but an answer among categories such as light and heavy


def to_category(text: str) -> str:
    """Return the form in which categories are compared. It is empty for a missing cell."""
    word = fold(text)
    if word in _WORDS_FOR_NOTHING:
        return word
    return to_word(text)


def find_category(text: str, categories: Collection[str]) -> str:
    """Return the fitted category that a cell belongs to, or else its word."""
    for form in (text, fold(text)):
        if form in categories:
            return form
    return to_word(text)


def fit_categories(name: str, column: pa.ChunkedArray, *, declared: bool = False) -> CategoryFeature:
    """Return a column's categories, each with its commonest spelling.

    Those of a `declared`, categorical type stay apart even if they differ only in case, or read like a gap.
    """
    counts = pc.value_counts(as_text(column)).to_pylist()
    texts = [count["values"] for count in sorted(counts, key=lambda count: -count["counts"])]
    words = _declared_words(texts) if declared else [to_category(text) for text in texts]

    spellings: dict[str, str] = {}
    for word, text in zip(words, texts, strict=True):
        spellings.setdefault(word, text if word else MISSING)
    categories = sorted(spellings)
    return CategoryFeature(name=name, categories=categories, spellings=[spellings[word] for word in categories])


def _declared_words(texts: list[str]) -> list[str]:
    """Return each text folded, unless it would then be another's, or empty."""
    uses = Counter(fold(text) for text in texts)
    return [fold(text) if uses[fold(text)] == 1 and fold(text) else text for text in texts]
