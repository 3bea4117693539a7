"""A hook for MkDocs: equations become MathML, which browsers draw without scripts or a network."""

import html
import re

from latex2mathml.converter import convert

EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(page_html, **_):
    def drawn(found):
        display = "block" if found[1] == "div" else "inline"
        mathml = convert(html.unescape(found[2]), display=display)
        return f'<{found[1]} class="equation">{mathml}</{found[1]}>'

    return EQUATION.sub(drawn, page_html)
