"""MkDocs hooks that add what is not in docs/: the README, changelog, notebooks and API's pages.

The Markdown is written to be read in the repository. Here its links are led to the site's pages,
and its formulas become MathML, which needs no script in the browser.
"""

import ast
import base64
import json
import re
from collections.abc import Iterator
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def api_pages() -> dict[str, str]:
    """The page of each public name. Some file systems could not tell Weights from weights."""
    source = (ROOT / "jaxfh/__init__.py").read_text("utf-8")
    names = ast.literal_eval(re.search(r"^__all__ = (\[.*?\])", source, re.M | re.S)[1])
    return {name: f"{'api' if name.islower() else 'api/classes'}/{name}.md" for name in names}


def notebook(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """The files of a notebook's page, with the outputs that are stored in it."""
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", ()):
            if "image/png" in (data := output.get("data", {})):
                name = f"{path.stem}-{len(parts)}.png"
                yield f"notebooks/{name}", base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The plot of the code above]({name})")
            else:
                text = "".join(output.get("text") or data["text/plain"]).rstrip()
                parts.append(f"```text\n{text}\n```")
    yield f"notebooks/{path.stem}.md", "\n\n".join(parts)


def on_config(config: MkDocsConfig) -> None:
    config.nav[-2]["Notebooks"] = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]
    config.nav[-1]["API"] += [{name: path} for name, path in api_pages().items()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {
        page: (ROOT / name).read_text("utf-8").replace("](docs/", "](")
        for page, name in (("index.md", "README.md"), ("changelog.md", "CHANGELOG.md"))
    }
    pages |= {path: f"::: jaxfh.{name}" for name, path in api_pages().items()}
    pages |= dict(file for path in NOTEBOOKS for file in notebook(path))
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    def formula(match: re.Match) -> str:
        return f'<div class="formula">{convert(match[1], display="block")}</div>'

    if page.file.src_uri == "api.md":
        for name, path in api_pages().items():
            markdown = markdown.replace(f"\n| `{name}` |", f"\n| [`{name}`]({path}) |")
    markdown = re.sub(r"\]\((?:\.\./)?(notebooks/[\w-]+)\.ipynb\)", r"](\1.md)", markdown)
    markdown = markdown.replace("](../docs/", "](../")
    markdown = re.sub(r"\]\((?:\.\./)?CHANGELOG\.md\)", "](changelog.md)", markdown)
    return re.sub(r"```math\n(.*?)\n```", formula, markdown, flags=re.S)
