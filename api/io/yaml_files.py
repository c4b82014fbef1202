"""YAML as nested lists and dicts of text, each piece with its place in the file."""

import re
from typing import Any

from popc.dsl.diagnostics import Place, Source
from popc.io.files import PathLike, read_text, well_formed
from popc.runtime.errors import ArgumentError

_NOT_IN_YAML = re.compile("[\x01-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")


class Text(str):
    place: Place


def read_yaml(path: PathLike) -> Any:
    """`1e-4`, `on` and `no` all stay as they were typed, and no tag constructs anything."""
    import yaml

    # YAML forbids tabs for indentation, and editors insert them.
    plain = read_text(path).replace("\t", "    ").replace("\xa0", " ")
    # A comment in a legacy code page decodes to controls, which YAML refuses or ends a line at.
    source = Source(str(path), _NOT_IN_YAML.sub("\ufffd", plain))

    class Loader(yaml.BaseLoader):
        def construct_scalar(self, node: Any) -> Text:
            text = Text(well_formed(node.value))
            text.place = Place(source, node.start_mark.index, node.end_mark.index)
            return text

        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            seen = set()
            for key, _ in node.value:
                if isinstance(key.value, str) and key.value in seen:
                    problem = f"'{key.value}' is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value if isinstance(key.value, str) else None)
            return super().construct_mapping(node, deep)

    try:
        return yaml.load(source.text, Loader)
    except yaml.MarkedYAMLError as failure:
        mark = failure.problem_mark
        place = f"{path}:{mark.line + 1}:{mark.column + 1}" if mark else path
        raise ArgumentError(f"{place}: {failure.problem}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as failure:
        raise ArgumentError(f"{path} is not valid YAML: {failure}") from None
    except RecursionError:
        raise ArgumentError(f"{path} is nested too deeply") from None
