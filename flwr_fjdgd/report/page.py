"""The report's page. It is Python because Flower's bundle carries no HTML files."""

from jinja2 import Environment, StrictUndefined

PAGE = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string("""\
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
summary { cursor: pointer; margin-top: 1rem }
</style>
{% macro table(header, rows) %}
<table><tr>{% for cell in header %}<th>{{ cell }}{% endfor %}
{% for row in rows %}<tr>{% for cell in row %}<td>{{ cell }}{% endfor %}{% endfor %}</table>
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
<small>{{ "± %.3f, from %.3f to %.3f" | format(spread.std, spread.min, spread.max) }}
across agents</small></div>
{% endfor %}
</div>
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
{% if answer %}<h2>Notes</h2>{{ listed(notes) }}{% endif %}
{% for heading, cells in details.items() %}
<details><summary>{{ heading }}</summary><div class="wide">{{ table(*cells) }}</div></details>
{% endfor %}
<h2>Settings</h2>
{{ table(["setting", "value"], changed) }}
<details><summary>Left at their defaults</summary>
{{ table(["setting", "value"], unchanged) }}</details>
</html>
""")
