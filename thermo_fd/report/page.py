"""report.html: the answer, its warnings, the tables and the plots, in one file that needs no other."""

import base64
import io
import json
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any

from thermo_fd import files
from thermo_fd.markup import html_table
from thermo_fd.report.digest import digest
from thermo_fd.report.figures.lettering import illegible
from thermo_fd.report.plots import house_style, plots
from thermo_fd.results.record import Record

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


def _box(kind: str, sentences: list[str]) -> str:
    return f'<div class="{kind}">' + "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences) + "</div>"


def _image(figure: Any, kind: str) -> bytes:
    image = io.BytesIO()
    options = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {"dpi": 300}
    crowded = figure.get_layout_engine() is not None
    figure.savefig(image, format=kind, bbox_inches="tight" if crowded else None, **options)
    return image.getvalue()


def _drawn(result: Record, formats: list[str]) -> tuple[dict[str, bytes], dict[str, str]]:
    """The content of each image file, and each plot as HTML."""
    images, sections = dict[str, bytes](), dict[str, str]()
    with house_style():
        for name, caption, figure in plots(result):
            result.doubt(illegible(figure))
            images |= {f"{name}.{kind}": _image(figure, kind) for kind in dict.fromkeys(["png", *formats])}
            source = f"data:image/png;base64,{base64.b64encode(images[f'{name}.png']).decode()}"
            sections[name] = f'<h2>{escape(caption)}</h2><img alt="{escape(caption)}" src="{source}">'
    return images, sections


def _body(result: Record, drawn: Mapping[str, str]) -> str:
    sentences, tables = digest(result)
    parts = [_box("answer", sentences)]
    parts.append(
        _box("warnings", [f"Warning: {w}" for w in result.warnings]) if result.warnings else "<p>No warnings.</p>"
    )
    parts += [section for name, section in drawn.items() if name == "error_budget"]
    parts += [html_table(table) for table in tables if table.brief]
    parts += [section for name, section in drawn.items() if name != "error_budget"]
    return "\n".join([*parts, *(html_table(table) for table in tables if not table.brief)])


def figures(result: Record) -> dict[str, Any]:
    with house_style():
        return {name: figure for name, _, figure in plots(result)}


def for_notebook(result: Record) -> str:
    return _body(result, _drawn(result, [])[1])


def write_report(result: Record, folder: Path) -> list[str]:
    """Writes each plot and the report, and returns their names."""
    formats = result["case"].get("output", {}).get("figures", [])
    images, sections = _drawn(result, [formats] if isinstance(formats, str) else formats)
    for name, content in images.items():
        files.write_bytes(folder / name, content)
    record = json.dumps({key: result[key] for key in ("case", "versions")}, indent=1, ensure_ascii=False)
    title = f"thermo_fd {escape(result.command)}"
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f"<title>{title}</title><style>{_CSS}</style>"
    body = f"<h1>{title}</h1>\n{_body(result, sections)}\n"
    body += f"<details><summary>The case and the package versions</summary><pre>{escape(record)}</pre></details>"
    files.write_text(
        folder / "report.html", f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
    )
    return [*images, "report.html"]
