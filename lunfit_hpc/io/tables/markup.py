"""LaTeX in a cell or a column's name, reduced to the text that a reader would see."""

import re

BRACES = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"  # braces, nested up to three deep
_UNSEEN = re.compile(
    r"\\(?:tablenotemark|tablefootmark|tnote|footnote|footnotetext|[hv]?phantom|[hv]space\*?|label"
    rf"|cellcolor|rowcolor|textcolor|color|href|cite[a-z]*)\s*(?:\[[^\]]*\])?{BRACES}"
    rf"|\\rule(?:\[[^\]]*\])?{BRACES}{BRACES}|\\footnotemark(?:\[[^\]]*\])?|\\ph[nds](?![a-z])"
)
_SYMBOLS = {
    "pm": "±", "times": "×", "cdot": "·", "mu": "µ", "micro": "µ", "upmu": "µ", "sigma": "σ",
    "nu": "ν", "Delta": "Δ", "delta": "δ", "tau": "τ", "alpha": "α", "log": "log ", "lg": "lg ",
    "ln": "ln ", "sim": "~", "simeq": "~", "approx": "~", "textasciitilde": "~",
    "lt": "<", "le": "<", "leq": "<", "leqslant": "<", "lesssim": "<", "la": "<", "textless": "<",
    "gt": ">", "ge": ">", "geq": ">", "geqslant": ">", "gtrsim": ">", "ga": ">", "textgreater": ">",
    "nodata": "…", "dots": "…", "ldots": "…", "cdots": "…", "textendash": "–", "textemdash": "—",
    "textminus": "-", "dagger": "†", "dag": "†", "ddagger": "‡", "ddag": "‡", "ast": "*",
    "star": "*", "S": "*", "checkmark": "yes", "textsuperscript": "^", "textsubscript": "_",
    "milli": "m", "kilo": "k", "jansky": "Jy ", "second": "s ", "quad": " ", "newline": " ",
}  # fmt: skip
# These change only how their argument looks.
_STYLE = re.compile(
    r"(text|math)(bf|it|rm|sf|tt|sc|sl|cal|scr|up|normal)?|rm|bf|it|sf|tt|sc|cal|em|emph|bm"
    r"|boldmath|boldsymbol|[mh]box|colhead|dcolhead|nocolhead|ensuremath|makecell|thead|shortstack"
    r"|underline|num|si|unit|left|right|centering|tiny|small|(script|footnote)size|xspace|relax"
)
_FOOTNOTE = re.compile(r"\^\s*(?:\{[\sa-z,*†‡()]*\}|[a-z*†‡])(?=\s*(?:$|[(\[±^_]))")


def plain_text(text: str) -> str:
    """`$1.2\\pm0.3$\\tablenotemark{a}` as `1.2±0.3`. Powers keep their ^, and indices their _."""
    if not re.search(r"[\\${}~^]", text):
        return text.strip()
    text = re.sub(r"\\[,;:! \\]|(?<=[^\\$\s{])~|~(?![\d.])", " ", _UNSEEN.sub("", text))
    text = re.sub(r"\\([A-Za-z]+)\s*", _command, text)
    text = re.sub(r"(?<!\\)\$|\\[()]", "", text)
    text = _FOOTNOTE.sub("", re.sub(r"\{(\{[^{}]*\})\}", r"\1", text))
    text = re.sub(r"\\([&%_#$])", r"\1", re.sub("[{}]", "", text))
    return re.sub("µ ", "µ", " ".join(text.split()))


def _command(match: re.Match[str]) -> str:
    """A symbol, or nothing for a style. The author's own macros stay, so that none is misread."""
    return "" if _STYLE.fullmatch(match[1]) else _SYMBOLS.get(match[1], match[0])
