"""Write README.md from the stored outputs of nbs/index.ipynb. Unlike nbdev-readme, this needs no Quarto."""

import base64
import re
from pathlib import Path

import nbformat

ROOT = Path(__file__).parents[1]


def main() -> None:
    """Copy the prose, the visible code and the outputs, with links that work from the root."""
    parts = []
    for cell in nbformat.read(ROOT / "nbs" / "index.ipynb", as_version=4).cells:
        if cell.cell_type == "markdown":
            parts.append(re.sub(r"\]\(([\w/]+\.ipynb[#\w.]*)\)", r"](nbs/\1)", cell.source))
        elif "echo: false" not in cell.source:
            parts.append(f"```python\n{cell.source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "text" in output:
                parts.append(f"```text\n{output['text'].rstrip()}\n```")
            if "image/png" in data:
                (ROOT / "nbs" / "index.png").write_bytes(base64.b64decode(data["image/png"]))
                parts.append("![A robust fit and least squares, on flights with false rows](nbs/index.png)")
            elif "text/markdown" in data:
                parts.append(data["text/markdown"].strip())
    (ROOT / "README.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
