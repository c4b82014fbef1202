"""The errors that others hide, so that a file's errors are all reported at once.

A stage stops at a syntax error, and no stage runs after one that failed. So the faulty text is
blanked out, which moves no place, and the model is read again. What goes wrong only for lack of the
blanked text is not reported.
"""

import re
from collections.abc import Callable
from dataclasses import replace

from popc.dsl.diagnostics import MOST_ERRORS, Diagnostic, Fault, ModelError, Source
from popc.dsl.parsing.pasted import plain_signs

# Rounds times characters.
_MOST_WORK = 100_000
_CONTINUATION = re.compile(r"(\n[ \t]*([-+*/^)][^\n]*|(?=\n)))*")
_UNFINISHED = re.compile(r"[-+*/^(,]\s*$")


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
            if each.fault is not Fault.SECONDARY and each.missing not in gone
        ]
    return ModelError(*sorted(found, key=lambda each: each.place.start))


def _without(text: str, found: Diagnostic) -> tuple[str, set[str]]:
    """The text less the fault, and the names that may have been declared there."""
    start, end = found.place.start, found.place.end
    if found.place.source.text[start:end] != text[start:end]:
        return text, set()
    if found.fault is Fault.UNKNOWN_VALUE and not text[end:].lstrip(" ").startswith("("):
        return text[:start] + "2".ljust(end - start) + text[end:], set()
    start, end = text.rfind("\n", 0, start) + 1, (text + "\n").index("\n", end)
    while start:
        previous = text.rfind("\n", 0, start - 1) + 1
        line = text[previous:start].split("#")[0]
        if line.strip() and not _UNFINISHED.search(line):
            break
        start = previous
    while start and re.match(r"\s*[-+*/^)]", text[start:end]):
        start = text.rfind("\n", 0, start - 1) + 1
    while (
        end < len(text)
        and _UNFINISHED.search(text[start:end])
        and found.fault is not Fault.EARLY_END
    ):
        end = (text + "\n").index("\n", end + 1)
    following = _CONTINUATION.match(text, end)
    end = following.end() if following else end
    lost = text[start:end]
    if "{" in lost or "}" in lost:
        return text, set()
    words = set(re.findall(r"\w+", plain_signs(lost)))
    words |= {word[1:] for word in words if word.startswith("d") and word[1:]}
    return text[:start] + re.sub(r"[^\n]", " ", lost) + text[end:], words
