"""What MkDocs needs to turn these pages, which also read well in the repository, into a site that stands alone."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
LINK_TO_SOURCE = re.compile(r"\]\(\.\./(dgpe/[\w/]+\.py)\)")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
MODULUS = re.compile(r"<mo[^>]*>&#x0007C;</mo>")  # which a browser would space as an operator


def on_files(files, config):
    """Add the README as the first page, and a page for each source file that the manual links to."""
    linked = {path for page in files.documentation_pages() for path in LINK_TO_SOURCE.findall(page.content_string)}
    for path in sorted(linked):
        if not (ROOT / path).is_file():
            raise PluginError(f"The manual links to {path}, which does not exist.")
        listing = (
            f"---\nsearch:\n  exclude: true\n---\n# {path}\n\n````python\n{(ROOT / path).read_text('utf-8')}````\n"
        )
        files.append(File.generated(config, f"source/{path}.md", content=listing))
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    return files


def on_page_markdown(markdown, **_):
    """Point the links to source files at those pages."""
    return LINK_TO_SOURCE.sub(r"](source/\1.md)", markdown)


def on_page_content(content, **_):
    """Turn equations into MathML, which browsers render without a script."""

    def rendered(match):
        latex = re.sub(
            r"\\(log|sin|tanh)(?=\\)", r"\\\1\\,", html.unescape(match[2])
        )  # the space that TeX would put there
        markup = convert(latex, display="block" if match[1] == "div" else "inline")
        return MODULUS.sub("<mi>|</mi>", markup)

    return EQUATION.sub(rendered, content).replace(r"<code>\|</code>", "<code>|</code>")
