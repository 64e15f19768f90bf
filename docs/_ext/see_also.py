"""End each public name's page with the rest of its group in the index, and that group's pages."""

import re
from pathlib import Path

INDEX = Path(__file__).parents[1] / "reference" / "api.md"


def groups():
    """Give each group's names, and the pages that its introduction links to."""
    for section in re.split(r"^#+ ", INDEX.read_text(), flags=re.MULTILINE):
        names = re.findall(r"^   ~?(daskcum\.[\w.]+)$", section, re.MULTILINE)
        yield names, re.findall(r"\]\(([\w./-]+)\.md", section)


def add_see_also(app, what, name, thing, options, lines):
    for names, pages in groups():
        if name in names:
            others = ", ".join(f":py:obj:`~{other}`" for other in names if other != name)
            reading = ", ".join(f":doc:`../{page}`" for page in dict.fromkeys(pages))
            lines += [
                "",
                ".. seealso::",
                "",
                f"   {others}",
                "",
                f"   In the manual: {reading}",
                "",
            ]


def setup(app):
    app.connect("autodoc-process-docstring", add_see_also, priority=900)
    return {"parallel_read_safe": True}
