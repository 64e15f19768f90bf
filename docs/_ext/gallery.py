"""Bring the notebooks into the site, and show each one's picture on the gallery's page."""

from pathlib import Path

from docutils import nodes
from sphinx.util.nodes import make_refnode

PAGE = "gallery/index"


def copy_notebooks(app, config):
    for notebook in Path(app.srcdir).parent.glob("notebooks/*.ipynb"):
        copy = Path(app.srcdir) / "gallery" / notebook.name
        if not copy.exists() or copy.read_bytes() != notebook.read_bytes():
            copy.write_bytes(notebook.read_bytes())


def add_cards(app, doctree, page):
    if page != PAGE:
        return
    cards = nodes.container(classes=["gallery"])
    for name in app.env.toctree_includes[PAGE]:
        notebook = app.env.get_and_resolve_doctree(name, app.builder, tags=app.tags)
        picture = next(notebook.findall(nodes.image)).deepcopy()
        title, question = app.env.titles[name].astext(), next(notebook.findall(nodes.strong))
        picture["alt"] = title
        link = make_refnode(app.builder, PAGE, name, None, [picture, nodes.strong(text=title)])
        text = nodes.paragraph(text=question.astext())
        cards += nodes.container("", nodes.paragraph("", "", link), text)
    next(doctree.findall(nodes.section)).append(cards)


def setup(app):
    app.connect("config-inited", copy_notebooks)
    app.connect("doctree-resolved", add_cards)
    return {"parallel_read_safe": True}
