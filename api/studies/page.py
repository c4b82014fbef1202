"""A study's report: one HTML file that loads nothing, and in which the user's text stays text."""

import base64
from contextlib import suppress
from dataclasses import dataclass, field
from html import escape
from pathlib import Path

from popc._version import __version__
from popc.compiler.report.density import describe_densities
from popc.compiler.report.sections import describe
from popc.compiler.report.web import as_html
from popc.core.bound_model import BoundModel
from popc.dsl.diagnostics import ModelError
from popc.io.tables import Table, shown
from popc.runtime.abi import DENSITY
from popc.studies.claims import Claim
from popc.studies.study import Analysis, Case, Study

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem;
  color: #1b1b1b; background: white }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem }
p { max-width: 48rem }
table { border-collapse: collapse; font-size: 0.88rem; display: block; overflow: auto hidden }
td, th { padding: 0.15rem 0.7rem; text-align: left; vertical-align: top;
  border-bottom: 1px solid #e4e4e4 }
pre { background: #f5f5f5; padding: 0.8rem; overflow-x: auto }
summary { cursor: pointer; color: #0a5a8c }
img { max-width: 100% }
figure { margin: 0; min-width: 0 }
figcaption { font-weight: 600 }
.figures { display: grid; gap: 1.2rem;
  grid-template-columns: repeat(auto-fit, minmax(min(28rem, 100%), 1fr)) }
.figures > :only-child { max-width: 50rem }
.differs, .warning { background: #fdf0d5 }
.failure { background: #fbdcd5; white-space: pre-wrap }
.equations { padding: 0.6rem 1.5rem; font-size: 1.05rem }
.equations td { border: 0; padding: 0.25rem 0.1rem; vertical-align: baseline }
.equations td:first-child { text-align: right }
"""


@dataclass(frozen=True)
class CaseOutput:
    """What one case adds to the page."""

    label: str
    warnings: list[str]
    failures: list[str] = field(default_factory=list)
    figures: list[Path] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)


def page(study: Study, results: dict[str, list[CaseOutput]]) -> str:
    used = [case.model for each in study.analyses for case in each.cases]
    models = {model.compiled.source.text: model for model in used}
    cases = (case for each in study.analyses for case in each.cases)
    with_density = {x.model.compiled.source.text for x in cases if _uses_density(x)}
    links = [f'<li><a href="#{x.name}">{escape(x.title)}</a></li>' for x in study.analyses]
    quick = '<p class="warning">This is the quick setting. Its figures are too coarse to use.</p>'
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(study.title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{escape(study.title)}</h1>{_paragraphs(study.text)}{quick if study.is_quick else ''}",
        f'<ol>{"".join(links)}<li><a href="#models">Models and derivations</a></li></ol>',
        _claims(
            [(name, x) for name, cases in results.items() for each in cases for x in each.claims],
            escape(study.source),
        ),
        *(_analysis(each, results[each.name]) for each in study.analyses),
        '<h2 id="models">Models and derivations</h2>',
        *(_model(model, text in with_density) for text, model in models.items()),
        f"<p>Made by popc {__version__}.</p></body></html>",
    ]
    return "\n".join(parts) + "\n"


def _paragraphs(text: str) -> str:
    return "".join(f"<p>{escape(each)}</p>" for each in text.split("\n") if each.strip())


def _claims(claims: list[tuple[str, Claim]], source: str) -> str:
    rows = [
        f'<tr class="{"" if x.agrees else "differs"}">'
        f'<td><a href="#{name}">{escape(x.what)}</a></td>'
        f"<td>{escape(x.paper)}</td><td>{escape(shown(x.popc, 7))}</td>"
        f"<td>{'agrees' if x.agrees else '<b>differs</b>'}</td><td>{escape(x.note)}</td></tr>"
        for name, x in claims
    ]
    header = f"<tr><th></th><th>{source}</th><th>popc</th><th></th><th></th></tr>"
    heading = f"<h2>The {source} beside popc</h2>"
    return f"{heading}<table>{header}{''.join(rows)}</table>" if rows else ""


def _analysis(analysis: Analysis, cases: list[CaseOutput]) -> str:
    figures, notes, tables = [], [], []
    for case, each in zip(analysis.cases, cases, strict=True):
        label = escape(each.label)
        for path in each.figures:
            data = base64.b64encode(path.read_bytes()).decode()
            figures.append(
                f"<figure><figcaption>{label}</figcaption>"
                f'<img alt="{escape(analysis.title)} {label}" '
                f'src="data:image/png;base64,{data}"></figure>'
            )
        for kind, texts in (("failure", each.failures), ("warning", each.warnings)):
            notes += [f'<p class="{kind}">{label} {kind}: {escape(text)}</p>' for text in texts]
        values = ", ".join(f"{name} = {value:g}" for name, value in case.model.params.items())
        used = "; ".join([f"{case.model.name}: {values}", *case.model.compiled.inits])
        tables.append(
            f"<details{'' if each.figures else ' open'}>"
            f"<summary>Tables{f': {label}' if label else ''}</summary>"
            f"<p>{escape(used)}</p>{''.join(x.as_html() for x in each.tables)}</details>"
        )
    return (
        f'<h2 id="{analysis.name}">{escape(analysis.title)}</h2>{_paragraphs(analysis.text)}'
        f'<div class="figures">{"".join(figures)}</div>{"".join(notes + tables)}'
    )


def _uses_density(case: Case) -> bool:
    named = case.options.get("system", ())
    systems = [named] if isinstance(named, str) else named
    return DENSITY.name in systems or bool(case.options.get("density"))


def _model(model: BoundModel, with_density: bool) -> str:
    try:
        body = as_html(describe(model.compiled.derivation))
    except ModelError as failure:
        cause = escape(failure.diagnostics[0].cause)
        text = escape(model.compiled.source.text)
        missing = "closure" if with_density else "mean field"
        body = f"<pre>{text}</pre><p>There is no {missing}: {cause}.</p>"
    if with_density:
        # A model that has no density has failed in its analysis, which says why.
        with suppress(ModelError):
            body += as_html(describe_densities(model.compiled.derivation))
    return f"<h3>{escape(model.name)}</h3>{body}"
