"""The reader's guesses, on tables and spellings that Hypothesis makes up."""

import csv
import io

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_mcde.tables import read_table, write_scores
from torch_mcde.tables.cells import parse_number

STYLES = [("", "."), (",", "."), ("'", "."), ("", ","), (".", ","), ("\u00a0", ",")]  # thousands, decimal mark
TEXTS = st.text(st.sampled_from(list("ab é,;|\t\"'\n=-1.")), max_size=12)


def spell(cents, style):
    return f"{cents / 100:,.2f}".translate({ord(","): style[0], ord("."): style[1]})


@st.composite
def matrices(draw, least=1):
    row = st.lists(st.integers(-(10**8), 10**8), min_size=(width := draw(st.integers(least, 5))), max_size=width)
    return draw(st.lists(row.filter(lambda cells: cells[0] % 100), min_size=3, max_size=12))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file.csv"


def save(path, rows, separator=",", end="\n", encoding="utf-8", quoting=csv.QUOTE_MINIMAL):
    file = io.StringIO()
    csv.writer(file, delimiter=separator, quoting=quoting).writerows(rows)
    path.write_bytes(file.getvalue().replace("\r\n", end).encode(encoding))
    return path


@settings(max_examples=300)
@given(st.integers(-(10**12), 10**12), st.sampled_from(STYLES), st.sampled_from(".,"))
def test_a_number_that_shows_its_mark_ignores_the_guess(cents, style, guess):
    assert parse_number(spell(cents, style), guess) == (cents / 100, "")


@settings(max_examples=200)
@given(
    cents=matrices(least=2),
    style=st.sampled_from(STYLES),
    separator=st.sampled_from(",;\t|"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["Résumé 2024"], []], [["# made by; sales"]]]),
    header=st.booleans(),
)
def test_every_dialect_gives_the_same_numbers(path, cents, style, separator, end, encoding, quoting, title, header):
    top = title + [[f"größe {i}" for i in range(len(cents[0]))]] * header
    rows = top + [[spell(x, style) for x in row] for row in cents]
    table = read_table(save(path, rows, separator, end, encoding, quoting))
    np.testing.assert_allclose(table.values, np.array(cents) / 100, rtol=1e-7)
    assert table.rows == list(range(len(top) + 1, len(rows) + 1))
    assert table.names[0] == ("größe 0" if header else "column 1")


@given(matrices(), st.randoms())
def test_a_schema_gives_the_same_rows_in_any_order(path, cents, random):
    header = ["kind", *(f"x{i}" for i in range(len(cents[0])))]
    rows = [[random.choice("pq"), *(x / 100 if i == 0 or x % 3 else "" for i, x in enumerate(row))] for row in cents]
    fitted = read_table(save(path, [header, *rows]))
    across, down = random.sample(range(len(header)), len(header)), random.sample(range(len(rows)), 2)
    shuffled = [[row[i] for i in across] for row in [header, *(rows[i] for i in down)]]
    assert torch.equal(read_table(save(path, shuffled), columns=fitted.schema).values, fitted.values[down])


@settings(max_examples=100)
@given(st.lists(TEXTS, min_size=3, max_size=8), st.sampled_from(",;\t"))
def test_any_text_comes_back_in_the_scores(path, texts, separator):
    ids = [f"{text}#{i}".strip() for i, text in enumerate(texts)]
    table = read_table(save(path, [["id", "x"], *([text, i + 0.5] for i, text in enumerate(ids))], separator))
    write_scores(path, table, table.values[:, 0], torch.zeros(len(ids)))
    with path.open(encoding="utf-8", newline="") as file:
        written = [(row["id"], float(row["score"])) for row in csv.DictReader(file)]
    assert written == [("'" * (text[0] in "=-") + text, i + 0.5) for i, text in enumerate(ids)]


@settings(max_examples=500)
@given(st.lists(st.sampled_from([*'01,,;\t\n\n\n" .-%a', "2.5", "NA", "Total", "1,234", "inf", "é"]), max_size=40))
def test_any_file_gives_a_sound_table_or_a_message(path, pieces):
    path.write_text("".join(pieces), encoding="utf-8")
    try:
        table = read_table(path)
    except ValueError as error:
        message = str(error)
    else:
        assert table.values.isfinite().all()
        assert table.values.shape == (len(table.rows), len(table.names))
        assert table.rows == sorted(set(table.rows))
        assert torch.equal(read_table(path, columns=table.schema).values, table.values)
        return
    assert message.endswith((".", "?"))  # the reader's own messages are sentences, unlike a library's
    assert "damaged" not in message
