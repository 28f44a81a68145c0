"""For MkDocs: the stored notebooks become pages, and formulas become MathML, with no script."""

import html
import json
import re
from pathlib import Path

from latex2mathml import converter
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

NOTEBOOKS = Path(__file__).parent.parent / "notebooks"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
VERBATIM = re.compile(r"(<pre.*?</pre>|<code.*?</code>|<math.*?</math>|<[^>]*>)", re.DOTALL)
SUBSCRIPT = re.compile(r"(?<=[^\W_])(?<!\w\w)_([a-z]{1,2}|[0-9N])(?![a-z0-9_])")
"""The pages write w_t in plain text, which reads well in an editor too."""


def convert(latex: str, display: str = "inline") -> str:
    """Return MathML, with the thin spaces about a function's name that the converter leaves out."""
    spaced = re.sub(r"(?<=[\w}])\s*(?=\\(log|exp)\b)", r"\\,", latex)
    return converter.convert(
        re.sub(r"(\\log|\\exp)(?=\s+[^\s(])", r"\1\\,", spaced), display=display
    )


def _statement(latex: str) -> str:
    """Set a model's problem line by line, since the converter drops rows of nested arrays."""
    bare = re.sub(r"\$|\\displaystyle|\\(begin|end)\{\w+\}(\[t\]\{l+\})?", "", latex)
    rows = []
    for part in bare.split(r"\\[4pt]"):
        head, body = part.split("&", 1)
        for k, line in enumerate(body.replace("&", r"\quad ").split(r"\\")):
            cells = (convert(rf"\displaystyle {{{cell}}}") for cell in (head * (k == 0), line))
            rows.append("<tr><td>{}</td><td>{}</td></tr>".format(*cells))
    return f'<table class="statement">{"".join(rows)}</table>'


def _output(output: dict) -> str:
    data = {kind: "".join(value) for kind, value in output.get("data", {}).items()}
    if "image/png" in data:
        return f'<img alt="A figure" src="data:image/png;base64,{data["image/png"].strip()}">'
    if "text/latex" in data:
        return _statement(data["text/latex"])
    text = data.get("text/plain") or "".join(output["text"])
    return f"<pre><samp>{html.escape(text.rstrip())}</samp></pre>"


def _page(notebook: Path) -> str:
    parts = []
    for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        parts += map(_output, cell.get("outputs", []))
    return "\n\n".join(parts).replace("](../docs/", "](../")


@event_priority(100)
def on_config(config):
    """Show in the reference only the names that the API page makes public."""
    code = " ".join(re.findall(r"`(.*?)`", Path(__file__).with_name("api.md").read_text("utf-8")))
    names = "|".join(sorted({*re.findall(r"[A-Za-z]\w+", code)}))
    options = config.plugins["mkdocstrings"].config["handlers"]["python"]["options"]
    options["filters"] = ["!.*", f"^({names})$"]


def on_files(files, config):
    for notebook in sorted(NOTEBOOKS.glob("*.ipynb")):
        files.append(
            File.generated(config, f"notebooks/{notebook.stem}.md", content=_page(notebook))
        )
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../notebooks/", "](notebooks/").replace(".ipynb)", ".md)")


def on_page_content(content, **_):
    def typeset(found):
        latex = html.unescape(found[2])
        return convert(latex, display="block" if found[1] == "div" else "inline")

    pieces = VERBATIM.split(FORMULA.sub(typeset, content))
    pieces[::2] = (SUBSCRIPT.sub(r"<sub>\1</sub>", text) for text in pieces[::2])
    return "".join(pieces)
