"""A report as one HTML page that needs no other file and runs no script."""

import base64
import io
import json
from collections.abc import Iterable, Iterator
from html import escape
from typing import TYPE_CHECKING

from kcmc_jax.analysis.reporting.follow_up import INDEPENDENT_CENSORING
from kcmc_jax.analysis.reporting.layout import Layout, as_html, html_table, tag
from kcmc_jax.analysis.reporting.notes import UNSEEN_GROUPS
from kcmc_jax.analysis.reporting.paper.references import cited_in
from kcmc_jax.analysis.reporting.summary import Summary, Wording
from kcmc_jax.models import Tan

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 52em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em }
h2 { font-size: 1.15em; margin-top: 2em; border-bottom: 1px solid #ddd; break-after: avoid }
img { max-width: 100%; width: 44em; margin-top: 0.8em }
div + div { margin-top: 1.5em }
section { overflow-x: auto }
table { font-size: 0.9em }
td[style*="right"], th { overflow-wrap: normal }
td[style*="right"] { white-space: nowrap }
td[style*="left"] { min-width: 8em }
img, tr, li { break-inside: avoid }
table { break-before: avoid }
@page { margin: 18mm }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; padding: 0 }
  section { overflow-x: visible }
  td, th { padding: 0.15em 0.5em !important }
  img { width: 14cm }
}
"""
_ALWAYS = (
    "The fitted or given propensity is nearly right, and the sample is large.",
    "The bounds are worst cases, and no value between them is likelier than another. They do not "
    "cover selection into the table, dropped rows or errors of measurement.",
)


def as_page(
    summary: Summary,
    layout: Layout,
    *,
    bounds: "Axes",
    sections: dict[str, list[str]],
    methods: str,
    assumptions: Iterable[str],
) -> str:
    """`sections` holds the HTML of further sections under their headings."""
    settings = [
        [name, _setting(value)] for name, value in summary.settings.items() if value is not None
    ]
    sections = {
        "Result": [as_html(layout), image(bounds, "bounds")],
        **sections,
        "Methods": [tag("p", methods), "<ul>", *(tag("li", x) for x in cited_in(methods)), "</ul>"],
        "Assumptions": ["<ul>", *(tag("li", x) for x in [*assumptions, *_ALWAYS]), "</ul>"],
        "Settings": [html_table([["setting", "value"], *settings], left=2)],
    }
    body = "\n".join(
        f"<section>{tag('h2', name)}{''.join(parts)}</section>" for name, parts in sections.items()
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(summary.estimand)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>Sensitivity to unmeasured confounding</h1>\n{body}\n</body></html>\n"
    )


def assumptions_of(summary: Summary, wording: Wording) -> Iterator[str]:
    """Those of one decision."""
    settings = summary.settings
    action = wording.action
    model = f"Hidden confounding stays within {settings['model']} at the level that is read"
    if isinstance(wording.model.box, Tan) and not wording.unseen_groups:
        model += (
            f": on no row does it change the odds of any {action} by more than a factor of Gamma"
        )
    yield f"{model}. The data cannot test this."
    if wording.unseen_groups:
        yield UNSEEN_GROUPS
    elif wording.dropout:
        yield f"That limit covers hidden causes of the {action} and of a missing outcome together."
    if wording.censored:
        yield INDEPENDENT_CENSORING
    if settings["imputations"]:
        yield "The imputations are proper draws from a model that is right."
    if wording.is_policy:
        yield (
            "The covariates precede the action, and the policy and any subgroup depend on them "
            "alone."
        )
        yield "Every action that the policy takes could have been logged on that row."
    else:
        yield "The covariates precede the treatment, and any subgroup depends on them alone."
        yield "Everyone whom the result is about could have had each treatment that it needs."
    yield f"Rows or clusters are independent, and no row's {action} affects another's outcome."


def _setting(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def image(ax: "Axes", name: str) -> str:
    png = io.BytesIO()
    figure = ax.get_figure(root=True)
    assert figure is not None
    figure.savefig(png, format="png", dpi=150)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<img alt="A plot of the {name}" src="{source}">'
