"""report.html: one file that works offline.

`page` fills the Jinja `templates/` with the summary, and puts into them the style, the scripts of `assets/`,
plotly.js and the data that those scripts show. That data comes from `levels`, `charts`, `listing`, `timeline` and
`events`.

The scripts decide nothing. Each row comes with the first level of the alarm rate that flags it, and each count
comes for every level. Users' text reaches the page only through Jinja's escaping or as a text node, and never
reaches Plotly, which has a markup of its own.
"""

from torch_mcde.report.html.page import is_report, save_html

__all__ = ["is_report", "save_html"]
