"""The features of a first table, and the schema that records them."""

from torch_mcde.tables.cells import to_word
from torch_mcde.tables.convert.features import FeatureBuilder
from torch_mcde.tables.convert.precision import choose_precision
from torch_mcde.tables.convert.roles import Categories, Numbers, Unused, choose_role, declared_categories
from torch_mcde.tables.convert.summary import NUMBERS
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.phrases import listing
from torch_mcde.tables.schema import SCHEMA_VERSION, Feature, TableSchema

_LABEL_NAMES = {"label", "anomaly", "outlier", "class", "target"}


def fit_schema(
    builder: FeatureBuilder, *, label: str | None, given_ids: list[str], forced: list[str], numbers_only: bool = False
) -> TableSchema:
    """Give each column a role, add the features to the builder, and return the schema.

    Args:
        builder: One with no features yet.
        label: The label column, which gets no role.
        given_ids: The columns that the user wants copied and not used.
        forced: The columns that the user wants used, even if they look like ids, dates or text.
        numbers_only: Copy the categories too, and do not use them.
    """
    raw = builder.raw
    builder.summary.add(NUMBERS)  # the summary starts with them
    features: list[Feature] = []
    left_out: dict[str, Unused] = {}
    for name, column in raw.columns.items():
        if name == label:
            continue
        role: Numbers | Categories | Unused
        if name in given_ids:
            role = Unused.IDS
        elif name in raw.categorical:
            role = declared_categories(name, column)
        else:
            role = choose_role(builder.source(name), builder.notes, forced=raw.all_features or name in forced)

        if role is Unused.TEXT and raw.is_frame and len(column.unique()) == 1:  # any other text will be an anomaly
            role = declared_categories(name, column)
        if numbers_only and isinstance(role, Categories):
            role = Unused.CATEGORIES
        if isinstance(role, Unused):
            left_out[name] = role
            builder.summary.add(_heading(role), name)
            continue
        features.append(role.feature)
        _add_features(builder, name, role)
        if not label and not raw.is_frame and _is_named_like_label(name):
            builder.notes.append(f"{name} is used as a feature. If it marks the anomalies, give --label.")

    if numbers_only and not features:
        raise Refusal(
            f"the table has no column of numbers to follow over time among: {listing(list(raw.columns))}.",
            in_file="If one is taken for ids, give --feature-column.",
        )
    if not features:
        raise Refusal(
            f"the table has no column of numbers or categories among: {listing(list(raw.columns))}.",
            in_file="Check --separator and --header-row, or give --feature-column. To score a column of text, give "
            "--backbone --text-column NAME.",
            in_frame="Convert the columns that matter to numbers, or to a categorical type.",
        )
    copied = list(left_out) if raw.is_frame else _copied_columns(given_ids, left_out)
    taken = {*copied, *(feature["name"] for feature in features)}
    schema = TableSchema(
        version=SCHEMA_VERSION,
        features=features,
        ids=copied,
        unused=[name for name in raw.columns if name not in taken],
        dtype=raw.exact_precision or choose_precision(builder.features),
    )
    if raw.exact_precision:
        schema["exact"] = True
    return schema


def _add_features(builder: FeatureBuilder, name: str, role: Numbers | Categories) -> None:
    if isinstance(role, Categories):
        builder.add_categories(name, role.feature)
        return
    builder.marks.check_ambiguous(name, builder.notes)
    builder.add_numbers(name, role.feature, role.parsed)
    mark = builder.marks.known(name)
    if mark:
        role.feature["decimal"] = mark


def _heading(reason: Unused) -> str:
    if reason is Unused.EMPTY:
        return "Not used, as empty"
    return f"Copied to the scores but not used, as {reason.value}"


def _is_named_like_label(name: str) -> bool:
    """Tell whether a name, such as "Class" or "is_anomaly", suggests that the user forgot to give the label."""
    return to_word(name).replace("_", " ").removeprefix("is ") in _LABEL_NAMES


def _copied_columns(given_ids: list[str], left_out: dict[str, Unused]) -> list[str]:
    """Return the columns to copy to the scores: the user's ids, the guessed ids, and then dates and text."""
    guessed_ids = [name for name, reason in left_out.items() if reason is Unused.IDS and name not in given_ids]
    others = [name for name, reason in left_out.items() if reason not in (Unused.IDS, Unused.EMPTY)]
    return given_ids + guessed_ids + others
