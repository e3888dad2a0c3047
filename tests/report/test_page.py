"""report.html in a browser, beside the files that the command writes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import precision_recall_curve

from tests.cli.files import frame, scores
from tests.encoders.models import save_text_model
from tests.pictures import save_images, surfaces
from tests.report.browser import (
    chromium,
    column,
    count,
    fits_a_phone,
    is_in_sight,
    opened,
    press,
    set_rate,
    texts,
    traces,
)
from torch_mcde.cli import main

SCRIPT = "</script><script>alert(1)</script><!--"
IMAGE = "<img src=x onerror=alert(2)>"  # with no slash, so that it can name a file
BOLD = "<b>{{ 7 * 7 }}</b> &amp; %{x}"


@pytest.fixture(scope="module")
def browser(request):
    with chromium(request.config) as launched:
        yield launched


def detect(*arguments):
    assert main(["detect", *map(str, arguments)]) == 0


def has_no_markup_of_the_users(page):
    return page.locator("img[src=x], b:text('7 * 7'), b:text('49')").count() == 0


# A table


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """A file of 200 rows with markup in its name, a column and an id, and its runs at 1% and at 7%."""
    folder = tmp_path_factory.mktemp("table")
    rows = frame().rename(columns={"pressure": BOLD}).assign(name=[*(f"P-{n}" for n in range(199)), SCRIPT])
    rows.loc[:2, "fault"] = 1  # ordinary rows, which are missed
    file = folder / f"{IMAGE}.csv"
    rows.to_csv(file, index=False)
    flags = ["--label", "fault", "--id-column", "name"]
    detect(file, *flags, "--out", folder / "run")
    detect(file, *flags, "--alarm-rate", "0.07", "--out", folder / "higher")
    return rows.set_axis(rows.index + 2), folder  # line 1 is the header


@pytest.fixture(scope="module")
def table_page(browser, table):
    with opened(browser, table[1] / "run") as page:
        yield page


@pytest.fixture
def page(table_page):
    """The page of that table, as it is when it opens. Loading it again would take seconds."""
    yield table_page
    table_page.keyboard.press("Escape")
    table_page.fill("#search", "")
    press(table_page, "All")
    if table_page.is_visible("#reset"):
        table_page.click("#reset")
    if table_page.locator("#rows th[aria-sort]").text_content() != "Score":
        table_page.click("#rows th.number button")


def test_markup_stays_text(page):
    assert page.title() == f"{IMAGE}.csv: anomaly report"
    assert page.text_content("#source") == f"{IMAGE}.csv"
    assert column(page, "name")[0] == SCRIPT
    assert BOLD in texts(page, "#columns th")
    press(page, "201")
    assert texts(page, "#row dd")[0] == SCRIPT
    assert texts(page, "#row tbody th")[0] == BOLD
    assert has_no_markup_of_the_users(page)


def test_the_table_sorts_and_searches(page, table):
    rows, folder = table
    assert column(page, "Row") == [str(row) for row in scores(folder / "run").nlargest(12, "score")["row"]]
    press(page, "heat")
    assert column(page, "Row") == [str(row) for row in rows.nsmallest(12, "heat").index]
    page.click("#rows th[aria-sort] button")
    assert column(page, "Row") == [str(row) for row in rows.nlargest(12, "heat").index]
    press(page, "name")
    assert column(page, "name")[1:] == [f"P-{n}" for n in range(11)]  # not P-1, P-10, P-100

    page.fill("#search", "p-19")
    assert column(page, "name") == ["P-19", *(f"P-{n}" for n in range(190, 199))]
    page.fill("#search", "absent")
    assert column(page, "name") == []
    assert page.is_visible("#no-rows")


def test_a_row_stands_beside_its_nearest_rows(page, table):
    rows, folder = table
    press(page, "201")
    own, expected, _, *neighbors = texts(page, "#row tbody tr:first-child td")
    assert scores(folder / "run")["reason"].iloc[-1].startswith(f"{BOLD}: {own}, expected {expected} (")
    numbers = [int(name.removeprefix("Row ")) for name in texts(page, "#row th.neighbor > :first-child")]
    assert [float(value) for value in neighbors] == rows.loc[numbers, BOLD].tolist()

    values = rows[["flow", BOLD, "heat"]]
    distances = ((values - values.loc[201]).abs() / values.std()).sum(axis=1)
    assert len(numbers) == 3
    assert set(numbers) <= set(distances.nsmallest(20).index)


def test_a_row_is_found_by_its_name(page):
    for query, found in [("row 20", ["20"]), ("Row 201 script", ["201"]), ("row 20 script", []), ("row 999", [])]:
        page.fill("#search", query)
        assert column(page, "Row") == found


def test_a_row_opens_beside_selected_text_but_not_at_the_end_of_a_drag(page):
    cell = page.locator("#rows td.id .typed").first
    cell.scroll_into_view_if_needed()
    box = cell.bounding_box()
    page.mouse.move(box["x"] + 1, box["y"] + 8)
    page.mouse.down()
    page.mouse.move(box["x"] + 60, box["y"] + 8, steps=3)
    page.mouse.up()
    assert page.evaluate("getSelection().toString()").startswith("</scr")
    assert not page.is_visible("#row")
    press(page, "201")
    assert page.is_visible("#row")


def test_the_headings_stay_under_the_control(page):
    page.click("#more-rows")
    page.locator("#rows tbody tr").nth(100).scroll_into_view_if_needed()
    page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
    control, headings = (page.locator(selector).bounding_box() for selector in ("#control", "#rows thead"))
    assert page.locator("#rows").bounding_box()["y"] < -1000
    assert headings["y"] == pytest.approx(control["y"] + control["height"], abs=2)
    page.click("#more-rows")


@pytest.mark.slow
def test_the_page_has_the_files_own_values_the_ends_of_its_texts_and_the_warnings(browser, tmp_path, capsys):
    rng = np.random.default_rng(0)
    lines = [f"n{n};{52.52 + rng.normal() * 1e-5:.6f};{rng.uniform(1e6, 9e6):.2f}" for n in range(150)]
    lines.append(f"{'word ' * 400}middle {'word ' * 400}timeout;52.520310;1234567.89")
    file = tmp_path / "places.log"
    file.write_text("\n".join(["note;lat;cost", *lines]).replace(".", ","))
    detect(file, "--out", tmp_path / "run")
    [warning] = json.loads((tmp_path / "run/run.json").read_text())["warnings"]
    assert f"warning: {warning}" in capsys.readouterr().err
    own, expected = scores(tmp_path / "run")["reason"].iloc[-1].split(" (")[0].split(", expected ")
    assert own == "lat: 52.52031"
    assert float(expected) == pytest.approx(52.52, abs=3e-5)
    with opened(browser, tmp_path / "run") as page:
        assert texts(page, "#warnings .typed") == [warning]
        for query in ("52,520310", "52.520310", "1234567,89", "1,234,567.89", "timeout", "middle"):
            page.fill("#search", query)
            assert column(page, "Row") == ["152"], query
        assert column(page, "note")[0].endswith("timeout")
        cell = {"number": 1, "value": "-$2.1253676940381271", "expected": "$1.1408"}
        assert page.evaluate("brief", cell) == "-$2.12536…"


def test_the_control_gives_what_the_flag_gives(page, table):
    _, folder = table
    assert count(page, "#flagged") == 2
    set_rate(page, "0.07")
    summary = json.loads((folder / "higher/run.json").read_text())
    result = scores(folder / "higher").sort_values("score", ascending=False)
    assert page.text_content("#rate-text") == "7%"
    assert page.text_content("#threshold") == f"{summary['threshold']:.4g}"
    shown = [count(page, name) for name in ("#flagged", "#caught", "#false-alarms")]
    assert shown == [summary["flagged"], summary["anomalies_caught"], summary["false_alarms"]]

    flagged = summary["flagged"]
    assert {bars["name"]: sum(bars["y"]) for bars in traces(page, "#histogram")} == {
        "not flagged": 200 - flagged,
        "flagged": flagged,
    }
    missed = 4 - summary["anomalies_caught"]
    assert [len(points["x"]) for points in traces(page, "#map")] == [200 - flagged, flagged, missed]
    _, curve, dot = traces(page, "#precision")
    precision, recall, _ = precision_recall_curve(result["label"], result["score"])
    np.testing.assert_allclose([curve["x"], curve["y"]], [recall[::-1], precision[::-1]], atol=1e-5)
    assert dot["y"] == [summary["anomalies_caught"] / flagged]

    page.click("#outcomes [data-filter=missed]")
    assert column(page, "Row") == [str(row) for row in result.query("label == 1 and anomaly == 0")["row"]]
    assert set(column(page, "Outcome")) == {"missed"}
    page.click("#reset")
    assert count(page, "#flagged") == 2


def test_a_table_fits_a_phone(page):
    assert fits_a_phone(page)


# The other kinds of run


def test_the_timeline_has_the_events_of_events_csv(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = pd.date_range("2025-03-03", periods=24 * 14, freq="h")
    heat = 8 * np.sin(2 * np.pi * (times.hour.to_numpy() - 9) / 24) + np.random.default_rng(0).normal(0, 0.5, (2, 336))
    heat[1, 24 * 9 + 3] = 8  # afternoon heat at night
    heat[0, 50] = np.nan
    machines = [
        pd.DataFrame({"time": times, "machine": name, BOLD: own}) for name, own in [("a", heat[0]), (IMAGE, heat[1])]
    ]
    pd.concat(machines).sample(frac=1, random_state=0).to_csv("heat.csv", index=False)
    detect("heat.csv", "--time", "time", "--series", "machine", "--out", "run")
    detect("heat.csv", "--run", "run", "--alarm-rate", "0.09", "--out", "higher")
    events = pd.read_csv("higher/events.csv")
    flagged = scores("higher").query("anomaly == 1 and machine == @IMAGE")

    with opened(browser, "run") as page:
        assert count(page, "#event-count") == len(pd.read_csv("run/events.csv"))
        set_rate(page, "0.09")
        assert count(page, "#event-count") == len(events) > 1
        if page.is_visible("#more-events"):
            page.click("#more-events")
        starts, names, sizes, *_ = (texts(page, f"#events td:nth-child({place})") for place in range(1, 6))
        assert [when[:16] for when in starts] == [start[:16] for start in events["start"]]
        assert names == events["series"].tolist()
        assert list(map(int, sizes)) == events["flagged"].tolist()

        track = "#tracks > :first-child .plot"
        *_, line, marks = traces(page, track)
        assert line["y"] == pytest.approx(heat[1].tolist(), rel=1e-6)
        assert sorted(map(pd.Timestamp, marks["x"])) == sorted(map(pd.Timestamp, flagged["time"]))

        page.click("#events tbody button >> nth=0")
        *_, line, marks = traces(page, track)
        assert len(line["x"]) < len(times)
        assert (marks["x"][0], marks["y"][0]) == ("2025-03-12T03:00:00.000", 8)

        press(page, "Zoom out")
        page.locator(track).scroll_into_view_if_needed()
        box = page.locator(f"{track} .nsewdrag").first.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 20)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 3 / 4, box["y"] + 20, steps=2)
        page.mouse.up()
        page.wait_for_selector("#zoom-out:enabled")
        _, line, _ = traces(page, "#tracks > :last-child .plot")  # the scores follow
        ends = times.searchsorted([pd.Timestamp(line["x"][0]), pd.Timestamp(line["x"][-1])])
        assert ends.tolist() == pytest.approx([168, 252], abs=3)

        assert texts(page, "#tracks h3") == [BOLD, "Score"]
        assert has_no_markup_of_the_users(page)
        assert fits_a_phone(page)


def test_long_names_large_numbers_and_days_before_months(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = pd.date_range("2025-01-29", periods=120, freq="h")
    names = [f"{'long_' * 30}{number}" for number in range(6)]
    rows = pd.DataFrame(np.random.default_rng(0).normal(2e6, 1e3, (120, 6)).round(), columns=names)
    rows.loc[60, names[-1]] = 2_345_678
    rows = rows.assign(day=times.strftime("%d/%m/%Y"), clock=times.strftime("%H:%M+01:00"), machine="pump " * 15)
    rows.to_csv("wide.csv", index=False)
    detect("wide.csv", "--time", "day", "--time", "clock", "--series", "machine", "--out", "run")

    with opened(browser, "run") as page:
        assert texts(page, "#columns td").count("The time") == 2
        assert page.text_content("#events td").endswith(" UTC")
        assert fits_a_phone(page)
        press(page, "day")
        assert column(page, "Row") == [str(row) for row in range(2, 14)]

        page.fill("#search", "2345678")
        assert column(page, "Row") == ["62"]
        assert is_in_sight(page, "#rows td.reasons mark", "#table-frame")
        press(page, "62")
        assert is_in_sight(page, "#row td.share", "#row")


def test_the_gallery_shows_each_image_beside_its_overlay(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_images(Path("parts"), surfaces(20))
    save_images(Path("odd"), surfaces(1, seed=2, defective=True))
    Path("odd/00.png").rename(f"parts/{IMAGE}.png")
    backbone = {
        "class_path": "torch.nn.Conv2d",
        "init_args": {"in_channels": 3, "out_channels": 8, "kernel_size": 8, "stride": 8},
    }
    data = {"class_path": "torch_mcde.lightning.ImageFolderDataModule", "init_args": {"path": "parts"}}
    Path("own.yaml").write_text(json.dumps({"model": {"backbone": backbone}, "data": data}))
    detect("--config", "own.yaml", "--alarm-rate", "0.05", "--out", "run")

    with opened(browser, "run") as page:
        files = scores("run").nlargest(12, "score")["file"].tolist()
        assert texts(page, "#gallery .typed") == files
        assert texts(page, "#gallery .badge")[:2] == ["flagged", "not flagged"]
        sizes = page.locator("#gallery img").evaluate_all(
            "all => all.map((img) => [img.naturalWidth, img.naturalHeight])"
        )
        assert sizes == [[64, 32]] * 24
        assert fits_a_phone(page)
        press(page, "Table")
        assert column(page, "file") == files
        page.fill("#search", "onerror")
        assert column(page, "file") == [f"{IMAGE}.png"]
        assert has_no_markup_of_the_users(page)


def test_lines_of_text_are_shown_as_typed_even_if_too_few_to_flag(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_text_model(Path("model"))
    lines = ["the pump runs", "pump  runs", "runs the pump", "the pump", "pump" * 100, SCRIPT, BOLD, "圧力 hot"]
    Path("app.log").write_text("\n".join(lines), encoding="utf-8")
    detect("app.log", "--backbone", "model", "--out", "run")

    with opened(browser, "run") as page:
        assert sorted(page.locator("#rows td.first").all_inner_texts()) == sorted(lines)
        assert set(column(page, "Nearest with a low score")) <= set(lines)
        assert set(column(page, "Outcome")) == {"not flagged"}
        assert page.text_content("#threshold") == "none"
        assert page.is_hidden("#threshold-note")
        assert "8 texts are too few" in page.inner_text("#summary")
        assert has_no_markup_of_the_users(page)
        assert fits_a_phone(page)
