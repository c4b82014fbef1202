"""Mathematics as it arrives from a PDF or a word processor."""

import unicodedata
from collections.abc import Iterable, Iterator

from lark import Token

_SIGNS = {"-": "−–‐‑‒", "*": "·×⋅∙∗", "/": "÷∕⁄", "'": "′’´ʹ", "~": "∼˜", "^": "ˆ"}
_SIGNS[" "] = "\u200b\u200c\u200d\u2060\ufeff\u00ad\u2061\u2062"
# Italic and bold letters, which a PDF has for ordinary ones.
_LETTERS = {
    code: plain
    for code in (0x210E, *range(0x1D400, 0x1D7CC))
    if len(plain := unicodedata.normalize("NFKC", chr(code))) == 1
}
_PLAIN = {ord(each): plain for plain, pasted in _SIGNS.items() for each in pasted} | _LETTERS
_SPELLED = {"≤": "<=", "≥": ">=", "≠": "!=", "→": "->"}


def plain_signs(text: str) -> str:
    """One character for each, so that every place stays where it is."""
    return text.translate(_PLAIN)


def plain_tokens(tokens: Iterable[Token]) -> Iterator[Token]:
    """x⁻² as x^-2, and names with their accents composed."""
    for token in tokens:
        if token.type == "SUPERSCRIPT":
            digits = unicodedata.normalize("NFKC", token.value).replace("−", "-")
            yield Token.new_borrow_pos("POWER", "^", token)
            if digits.startswith("-"):
                yield Token.new_borrow_pos("MINUS", "-", token)
            yield Token.new_borrow_pos("NUMBER", digits.lstrip("-"), token)
        elif token.value.isascii():
            yield token
        else:
            value = _SPELLED.get(token.value) or unicodedata.normalize("NFC", token.value)
            yield Token.new_borrow_pos(token.type, value, token)
