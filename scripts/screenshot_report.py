"""Remake docs/pictures/report.png: the top of the report on made-up readings. It needs `chromium` on the PATH."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image
from playwright.sync_api import sync_playwright

PICTURE = Path(__file__).parents[1] / "docs/pictures/report.png"
DAY = 24  # readings
WIDTH = 1100
MARGIN = 10


def readings() -> pd.DataFrame:
    """Return four weeks of a boiler, with afternoon heat on one night, and a flow that sticks for half a day."""
    times = pd.date_range("2025-03-03", periods=28 * DAY, freq="h")
    cycle = np.sin(2 * np.pi * (times.hour.to_numpy() - 9) / DAY)
    noise = np.random.default_rng(0).normal(size=(2, len(times)))
    temperature = 60 + 8 * cycle + 0.7 * noise[0]
    flow = 20 + 3 * cycle + 0.4 * noise[1]
    temperature[9 * DAY + 3] = 68
    flow[20 * DAY + 6 : 20 * DAY + 19] = 17.5
    return pd.DataFrame({"time": times, "temperature": temperature.round(1), "flow": flow.round(1)})


def take_screenshot(report: Path) -> None:
    """Save the page down to the end of its timeline, in 256 colours."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 1200})
        page.goto(report.as_uri())
        height = page.locator("#timeline").evaluate("card => card.getBoundingClientRect().bottom") + MARGIN
        page.screenshot(path=PICTURE, clip={"x": 0, "y": 0, "width": WIDTH, "height": height})
    Image.open(PICTURE).convert("RGB").quantize(dither=Image.Dither.NONE).save(PICTURE, optimize=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        readings().to_csv(Path(folder, "boiler.csv"), index=False)
        flags = ["--time", "time", "--alarm-rate", "0.02", "--out", "run"]
        subprocess.run([sys.executable, "-m", "torch_mcde", "detect", "boiler.csv", *flags], cwd=folder, check=True)
        take_screenshot(Path(folder, "run/report.html"))


if __name__ == "__main__":
    main()
