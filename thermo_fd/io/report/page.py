"""report.html: the answer, its warnings, the tables and the plots, in one file that needs no other."""

import base64
import io
import json
import warnings
from html import escape
from pathlib import Path

import matplotlib

from thermo_fd.io import files
from thermo_fd.io.report.digest import Table, digest, shown
from thermo_fd.io.report.drawing import STYLE
from thermo_fd.io.report.plots import plots
from thermo_fd.io.result import Result

_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 68rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.1rem; margin: 2rem 0 .5rem; }
.answer, .warnings { padding: .4rem 1rem; margin: 1rem 0; border-left: 5px solid; overflow-wrap: anywhere; }
.answer { background: #eef4fb; border-color: #0072b2; } .warnings { background: #fff5e5; border-color: #d55e00; }
.answer p, .warnings p { margin: .4rem 0; } .answer p:first-child { font-size: 1.15rem; font-weight: 600; }
.scroll, pre { overflow-x: auto; } table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .2rem 1.4rem .2rem 0; border-bottom: 1px solid #d9dee5; vertical-align: top; }
img { max-width: 100%; } details { margin: 2rem 0; }
"""


def _table(table: Table) -> str:
    rows = [("th", table.header), *(("td", row) for row in table.rows)]
    body = "\n".join("<tr>" + "".join(f"<{tag}>{escape(shown(c))}</{tag}>" for c in row) + "</tr>" for tag, row in rows)
    return f'<h2>{escape(table.title)}</h2><div class="scroll"><table>\n{body}\n</table></div>'


def _box(kind: str, sentences: list[str]) -> str:
    return f'<div class="{kind}">' + "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences) + "</div>"


def write_report(result: Result, folder: Path) -> list[str]:
    """Writes each plot and the report, and returns their names."""
    sentences, tables = digest(result)
    parts = [f"<h1>thermo_fd {escape(result.command)}</h1>", _box("answer", sentences)]
    parts.append(
        _box("warnings", [f"Warning: {w}" for w in result.warnings]) if result.warnings else "<p>No warnings.</p>"
    )
    parts += [_table(table) for table in tables if table.brief]
    names = []
    # A glyph that the font lacks, or a curve that overflows in a failed run, is no reason to alarm anyone.
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(action="ignore"):
        for name, caption, figure in plots(result):
            image = io.BytesIO()
            figure.savefig(image, format="png", pil_kwargs={"compress_level": 3})
            files.write_bytes(folder / f"{name}.png", image.getvalue())
            names.append(f"{name}.png")
            source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
            parts.append(f'<h2>{escape(caption)}</h2><img alt="{escape(caption)}" src="{source}">')
    parts += [_table(table) for table in tables if not table.brief]
    record = json.dumps({key: result[key] for key in ("case", "versions")}, indent=1, ensure_ascii=False)
    parts.append(f"<details><summary>The case and the package versions</summary><pre>{escape(record)}</pre></details>")
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f"<title>thermo_fd {escape(result.command)}</title><style>{_CSS}</style>"
    body = "\n".join(parts)
    files.write_text(
        folder / "report.html", f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
    )
    return [*names, "report.html"]
