"""Letters outside ASCII, for what can show none."""

import unicodedata


def greek_name(character: str) -> str | None:
    """lambda for λ, and Delta for Δ."""
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if words[:1] != ["GREEK"]:
        return None
    return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()


def in_ascii(text: str) -> str:
    """Greek letters by name, others without their accents, and the rest left out."""
    letters = unicodedata.normalize("NFKD", text)
    return "".join(each if each.isascii() else greek_name(each) or "" for each in letters)
