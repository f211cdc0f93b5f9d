"""A Markdown extension that turns GitHub's mathematics into MathML while the site is built.

Browsers typeset MathML themselves, so the pages load no script or font from elsewhere.
"""

import re

from latex2mathml.converter import convert
from markdown import Extension
from markdown.inlinepatterns import InlineProcessor
from markdown.preprocessors import Preprocessor

DISPLAYED = re.compile(r"^```math\n(.*?)\n```$", re.M | re.S)
INLINE = r"(?<![\w$\\])\$(?=\S)([^$]+?)(?<=\S)\$(?![\w$])"


def typeset(latex, display):
    mathml = convert(latex, display=display)
    # The converter passes on a command that it does not know as if it were a variable.
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        raise ValueError(f"{unknown[0]} cannot be typeset, in: {latex}")
    # As in TeX, capital Greek letters are upright, and a tilde between terms is a relation.
    mathml = re.sub(r"<mi>(&#x003(?:9.|A.);)</mi>", r'<mi mathvariant="normal">\1</mi>', mathml)
    return re.sub(r"<m[io]>(?:~|&#x0007E;)</m[io]>", "<mo>&#x0223C;</mo>", mathml)


class Displayed(Preprocessor):
    def run(self, lines):
        def stored(block):
            return self.md.htmlStash.store(f'<div class="math">{typeset(block[1], "block")}</div>')

        return DISPLAYED.sub(stored, "\n".join(lines)).split("\n")


class Inline(InlineProcessor):
    def handleMatch(self, match, data):
        return self.md.htmlStash.store(typeset(match[1], "inline")), *match.span()


class MathML(Extension):
    def extendMarkdown(self, md):
        # Higher priorities run first: before code fences (25), and between inline code (190) and
        # backslash escapes (180).
        md.preprocessors.register(Displayed(md), "displayed_math", 27)
        md.inlinePatterns.register(Inline(INLINE, md), "inline_math", 185)


def makeExtension(**options):
    return MathML(**options)
