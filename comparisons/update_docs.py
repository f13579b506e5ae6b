"""Copy the tables in comparisons/results into the places that the docs mark for them."""

import re
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_MARKED = re.compile(r"<!-- ([\w-]+) -->\n(.*?)<!-- end -->", re.DOTALL)


def tables() -> dict[str, str]:
    texts = (
        path.read_text(encoding="utf-8") for path in (_ROOT / "comparisons/results").glob("*.md")
    )
    return {match[1]: match[0] for text in texts for match in _MARKED.finditer(text)}


def updated_pages() -> dict[Path, str]:
    known = tables()
    return {
        page: _MARKED.sub(lambda match: known[match[1]], page.read_text(encoding="utf-8"))
        for page in (_ROOT / "docs").glob("*.md")
    }


if __name__ == "__main__":
    for path, text in updated_pages().items():
        path.write_text(text, encoding="utf-8")
