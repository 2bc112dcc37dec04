"""Turn the formulas into MathML as the site is built, so that a browser shows them without a script from elsewhere."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</(?:span|div)>)', re.DOTALL)
"""arithmatex leaves a formula in a line as ``\\( \\)``, and one that stands alone as ``\\[ \\]``."""


def on_post_page(output: str, **_: object) -> str:
    return _FORMULA.sub(_as_mathml, output)


def _as_mathml(formula: re.Match[str]) -> str:
    return convert(html.unescape(formula[2]), display="block" if formula[1] == "[" else "inline")
