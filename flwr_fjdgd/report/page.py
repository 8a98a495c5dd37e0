"""The report's HTML template and content. The template is inline since Flower bundles no HTML."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.report.charts import Chart, chart_style
from flwr_fjdgd.report.verdicts import Table
from flwr_fjdgd.settings.model import Settings

LISTED_CELLS = 25_000  # A larger table is left to the CSV files.

ENVIRONMENT = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
TEMPLATE = ENVIRONMENT.from_string("""\
<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,">
<title>{{ title }}</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 64rem; margin: auto; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; margin-bottom: 0 }
h2 { font-size: 1.1rem; margin: 1.5rem 0 .25rem }
p, figcaption, small { color: #4a4a4a }
.grid { display: grid; gap: 0 2rem;
        grid-template-columns: repeat(auto-fit, minmax(min(22rem, 100%), 1fr)) }
.figure { border-left: 4px solid #0072b2; padding-left: 1rem; margin: .5rem 0 }
.figure b { display: block; font-size: 2rem; line-height: 1.2 }
.choice { color: inherit; font-weight: 600; border-left: 4px solid #0072b2; padding-left: 1rem }
.answer { color: inherit; margin: .5rem 0 }
li { white-space: pre-line }
pre { font-size: .85rem; padding: .75rem; border: 1px solid #e6e6e6 }
figure { margin: 0; max-width: 32rem }
figcaption { font-size: .9rem }
svg { width: 100%; height: auto }
/* A shadow shows at the right edge while there are columns to scroll to. */
.wide { overflow-x: auto;
        background: linear-gradient(#fff, #fff) right / 1.5rem 100% no-repeat local,
                    linear-gradient(to left, #0005, #0000) right / 1rem 100% no-repeat scroll }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .95rem }
th, td { text-align: left; padding: .2rem 1rem .2rem 0; border-bottom: 1px solid #e6e6e6 }
.wide th, .wide td { overflow-wrap: normal }
.wide td { white-space: nowrap }
td.best { font-weight: 700 }
.wide td.long { white-space: normal; min-width: 14rem }
summary { cursor: pointer; margin-top: 1rem }
</style>
{% macro table(header, rows) %}
<table><tr>{% for cell in header %}<th>{{ cell }}{% endfor %}
{% for row in rows %}<tr>{% for cell in row %}
<td{% if cell.is_best is defined %} class="best"{% elif cell | string | length > 40 %} class="long"
{%- endif %}>{{ cell }}{% endfor %}{% endfor %}</table>
{% endmacro %}
{% macro listed(notes) %}
{% if notes %}<ul>{% for note in notes %}<li>{{ note }}{% endfor %}</ul>{% endif %}
{% endmacro %}
<h1>{{ title }}</h1>
<p>{{ subtitle }}</p>
{% for line in answer %}<p class="{{ 'choice' if loop.first else 'answer' }}">{{ line }}</p>
{% endfor %}
<div class="grid">
{% for label, spread in figures.items() %}
<div class="figure">{{ label }}<b>{{ "%.3f" | format(spread.mean) }}</b>
<small>{{ "from %.3f to %.3f" | format(spread.min, spread.max) }} across agents,
{{ "with a standard deviation of %.3f" | format(spread.std) }}</small></div>
{% endfor %}
</div>
{% for heading, cells in tables.items() %}
<h2>{{ heading }}</h2><div class="wide">{{ table(*cells) }}</div>
{% if heading in captions %}<small>{{ captions[heading] }}</small>{% endif %}
{% endfor %}
{% if results %}<div class="wide">{{ table(*results) }}</div>{% endif %}
{% if not answer %}{{ listed(notes) }}{% endif %}
<div class="grid">
{% for chart in charts %}
<figure id="{{ chart.name }}"><h2>{{ chart.title }}</h2>
<div role="img" aria-label="{{ chart.title }}">{{ chart.svg() | safe }}</div>
<figcaption>{{ chart.caption }}</figcaption></figure>
{% endfor %}
</div>
{% if code %}<h2>The lines to paste</h2><pre class="wide">{{ code }}</pre>{% endif %}
{% if answer and notes %}<h2>Notes</h2>{{ listed(notes) }}{% endif %}
{% for heading, cells in details.items() %}
<details><summary>{{ heading }}</summary><div class="wide">{{ table(*cells) }}</div></details>
{% endfor %}
<details><summary>Settings</summary>
{{ table(["setting", "value"], changed) }}</details>
<details><summary>Settings left at their defaults</summary>
{{ table(["setting", "value"], unchanged) }}</details>
</html>
""")


class Page(NamedTuple):
    """The content of a report. `tables` are shown open, and `details` are collapsed."""

    title: str
    subtitle: str
    config: Mapping[str, Any]
    charts: Iterable[Chart]  # Lazy: each chart is drawn when the iteration reaches it.
    answer: Sequence[str] = ()
    figures: Mapping[str, Mapping[str, float]] = {}
    tables: Mapping[str, Table] = {}
    captions: Mapping[str, str] = {}  # By the heading of a table.
    results: tuple[Sequence[str], Sequence[Sequence[str]]] | None = None
    code: str = ""
    notes: Sequence[str] = ()
    details: Mapping[str, Table] = {}

    def html(self, figures_folder: Path | None = None) -> str:
        """Draw the charts and return the HTML. Also save them in `figures_folder`, if given."""
        defaults, settings = Settings().flat(), self.config.items()
        content = self._asdict() | {
            "changed": [(key, value) for key, value in settings if defaults.get(key) != value],
            "unchanged": [(key, value) for key, value in settings if defaults.get(key) == value],
            "details": {
                k: v for k, v in self.details.items() if len(v[0]) * len(v[1]) <= LISTED_CELLS
            },
        }
        with chart_style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser has its own fonts.
            drawn = list(self.charts)
            page = TEMPLATE.render(content | {"charts": drawn})
            if figures_folder:
                for chart in drawn:
                    chart.save(figures_folder)
        return page

    def framed(self) -> str:
        """Return the page in a sandboxed iframe, which keeps its style out of a notebook."""
        style = "width: 100%; height: 45rem; border: 0; background: #fff"
        page = escape(self.html())
        return f'<iframe sandbox title="Report" style="{style}" srcdoc="{page}"></iframe>'

    def figure(self, name: str | None) -> Figure:
        """Draw the chart of this name, or the first one."""
        names = []
        with chart_style():
            for chart in self.charts:
                if name in (None, chart.name):
                    return chart.figure
                names.append(chart.name)
        if not names:
            raise InputError("There are no scores to draw. Evaluate at least once.")
        raise InputError(f"There is no chart {name!r}. Choose from {listing(names)}.")
