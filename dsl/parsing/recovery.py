"""The errors that others hide, so that a file's errors are all reported at once.

A stage stops at a syntax error, and no stage runs after one that failed. So the faulty text is
blanked out, which moves no place, and the model is read again. What goes wrong only for lack of the
blanked text is not reported.
"""

import re
from collections.abc import Callable
from dataclasses import replace

from popc.dsl.diagnostics import MOST_ERRORS, Diagnostic, ModelError, Source
from popc.dsl.parsing.pasted import plain_signs

# Rounds times characters.
_MOST_WORK = 100_000
_CONTINUATION = re.compile(r"(\n[ \t]*([-+*/^)][^\n]*|(?=\n)))*")
_CONSEQUENCES = (
    "has no equation",
    "has no population",
    "has no value",
    "finite real",
    "is 0",
    "not a time",
)


def with_hidden_errors(
    source: Source, first: ModelError, read: Callable[[Source], object]
) -> ModelError:
    found, latest = list(first.diagnostics), first.diagnostics
    text, gone = source.text, set[str]()
    for _ in range(min(MOST_ERRORS, _MOST_WORK // (len(text) + 1))):
        before = text
        for each in latest:
            if each.place.source.text == before:
                text, words = _without(text, each)
                gone |= words
        if text == before or len(found) >= MOST_ERRORS:
            break
        try:
            read(Source(source.name, text))
            break
        except ModelError as failure:
            latest = failure.diagnostics
        lines = {each.place.line for each in found}
        found += [
            replace(each, place=replace(each.place, source=source))
            for each in latest
            if each.place.source.text == text and each.place.line not in lines
            if not _is_consequence(each, gone)
        ]
    return ModelError(*sorted(found, key=lambda each: each.place.start))


def _without(text: str, found: Diagnostic) -> tuple[str, set[str]]:
    """The text less the fault, and the names that may have been declared there."""
    start, end = found.place.start, found.place.end
    if found.place.source.text[start:end] != text[start:end]:
        return text, set()
    if found.cause.startswith("unknown name") and not text[end:].lstrip(" ").startswith("("):
        return text[:start] + "2".ljust(end - start) + text[end:], set()
    start, end = text.rfind("\n", 0, start) + 1, (text + "\n").index("\n", end)
    while (
        re.search(
            r"[-+*/^(,]\s*$|^\s*$",
            text[text.rfind("\n", 0, max(start - 1, 0)) + 1 : start].split("#")[0],
        )
        and start
    ):
        start = text.rfind("\n", 0, start - 1) + 1
    while start and re.match(r"\s*[-+*/^)]", text[start:end]):
        start = text.rfind("\n", 0, start - 1) + 1
    while (
        end < len(text)
        and re.search(r"[-+*/^(,]\s*$", text[start:end])
        and "ends too" not in found.cause
    ):
        end = (text + "\n").index("\n", end + 1)
    following = _CONTINUATION.match(text, end)
    end = following.end() if following else end
    lost = text[start:end]
    if "{" in lost or "}" in lost:
        return text, set()
    words = set(re.findall(r"\w+", plain_signs(lost)))
    words |= {word[1:] for word in words if word.startswith("d")}
    return text[:start] + re.sub(r"[^\n]", " ", lost) + text[end:], words


def _is_consequence(found: Diagnostic, gone: set[str]) -> bool:
    is_about_a_name = re.search(r"unknown|have no|not a variable", found.cause)
    named = set(re.findall(r"(\w+)'", found.cause))
    return bool(is_about_a_name and named & gone) or any(x in found.cause for x in _CONSEQUENCES)
