"""The rules of arrays and tables, and which arrays are vectors.

What a file holds is not known until the model is used, and may change without recompiling. So it is
the text that tells: an array that is read at a node is a vector, and one that couplings run over is
a matrix.
"""

from popc.dsl import syntax, vocabulary
from popc.dsl.checking.names import NameChecker, Site, kind_of, require_number
from popc.dsl.checking.program import Program, spelled
from popc.dsl.diagnostics import Diagnostic, Findings, Place, error, suggestion
from popc.dsl.parsing.syntax_errors import decimal_comma
from popc.dsl.syntax import Call, Declaration, Name, Numbers

_ARRAY_FORMS = f'"weights.txt", [[0, 1], [2, 0]], {" or ".join(vocabulary.GRAPHS.values())}'


class ArrayChecker:
    def __init__(self, program: Program, names: NameChecker, findings: Findings) -> None:
        self._program, self._names, self._findings = program, names, findings

    def declaration(self, data: syntax.Data) -> None:
        value, is_table = data.value, isinstance(data, syntax.Table)
        if isinstance(value, syntax.File):
            if not value.path.strip():
                raise error(value.place, "the name of this file is empty")
        elif isinstance(value, Numbers):
            self._numbers(data, value)
        elif is_table:
            remedy = 'Write "stimulus.csv", or [[0, 0], [1, 2]]. A formula is let u(s) = ...'
            raise error(value.place, "a table is a file, or a list of rows", remedy)
        else:
            self._graph(data, value)

    def _graph(self, data: syntax.Data, value: syntax.Expression) -> None:
        name = spelled(value.callee) if isinstance(value, Call) else ""
        if not isinstance(value, Call) or name not in vocabulary.GRAPHS:
            raise error(
                value.place,
                "an array is a file, a list of numbers, or a graph",
                suggestion(name, vocabulary.GRAPHS)
                or f"Write {_ARRAY_FORMS}. Arithmetic on an array belongs where it is used.",
            )
        form = vocabulary.GRAPHS[name]
        if len(value.arguments) != (count := form.count(",") + 1):
            cause = f"{name} takes {count} arguments, not {len(value.arguments)}"
            remedy = decimal_comma(value.place.text) if len(value.arguments) > count else ""
            raise error(value.place, cause, remedy or f"The form is {form}.")
        for argument in value.arguments:
            self._names.value(argument, Site(self._program.top, data))
        self._program.matrices.setdefault(data.name.text, value.place)

    def _numbers(self, data: syntax.Data, numbers: Numbers) -> None:
        rows = [each for each in numbers.items if isinstance(each, Numbers)]
        is_table = isinstance(data, syntax.Table)
        if len(rows) < len(numbers.items) and (rows or is_table):
            stray = next(each for each in numbers.items if not isinstance(each, Numbers))
            raise error(stray.place, "a row is needed here", "Put it in square brackets.")
        for index, row in enumerate(rows, 1):
            if len(row.items) != (2 if is_table else len(rows)):
                cause = f"row {index} has {len(row.items)} number{'s' * (len(row.items) > 1)}, and "
                cause += "a table has 2" if is_table else f"a square matrix needs {len(rows)}"
                raise error(row.place, cause)
        remedy = f"Multiply by a parameter where {data.name.text} is used, or declare a const."
        for item in (each for row in rows or [numbers] for each in row.items):
            if isinstance(item, Numbers):
                raise error(item.place, "a number is needed here, since rows hold no lists")
            self._names.value(item, Site(self._program.top, data))
            require_number(item, data, self._program.top, remedy)
        if not is_table:
            kinds = self._program.matrices if rows else self._program.vectors
            kinds.setdefault(data.name.text, numbers.place)

    def named(self, name: Name) -> None:
        """After `on` or `over`."""
        found = self._program.top.names.get(name.text)
        if not isinstance(found, syntax.Array):
            known = [each.name.text for each in self._program.top.all(syntax.Array)]
            remedy = suggestion(name.text, known) or f'Declare it: array {name.text} = "file.txt".'
            if found:
                raise error(name.place, f"'{name.text}' is {kind_of(found)}, not an array")
            raise error(name.place, f"unknown array '{name.text}'", remedy, missing=name.text)
        self._names.uses[None].append(found)

    def edges(self, couple: syntax.Couple, matrix: Name) -> None:
        self.named(matrix)
        for population in (couple.source, couple.target):
            self._names.require_on_nodes(population, f"so no edge of {matrix.text} reaches it")
        self._program.matrices[matrix.text] = matrix.place
        for factor in (each for each in _factors(couple.value) if spelled(each) == matrix.text):
            cause = f"over {matrix.text} already multiplies by the weight, which this squares"
            self._warn(factor.place, cause, f"Leave it out, or write {matrix.text}^1 if meant.")
        owned = {x.owner.text: x for x in _names(couple.value) if x.owner and not x.node}
        if "pre" not in owned and (own := owned.get(couple.source.text)):
            cause = f"{spelled(own)} is read at the target's node, and not at the edge's source"
            self._warn(own.place, cause, f"Write pre.{own.text} for the source.")

    def warn_of_missing_edges(self) -> None:
        couples = self._program.top.all(syntax.Couple)
        for each in () if any(x.over for x in couples) else couples:
            source = self._program.top.names.get(each.source.text)
            if not (isinstance(source, syntax.Population) and source.on):
                continue
            is_single = isinstance(source.size, syntax.Number) and source.size.value == 1
            if is_single and each.target.text == each.source.text:
                cause = "this couples each node only to itself, and no coupling uses the edges"
                remedy = f"Write over {source.on.text} before the colon."
                self._warn(each.source.place, cause, remedy)

    def _warn(self, place: Place, cause: str, remedy: str) -> None:
        self._program.warnings.append(Diagnostic(place, cause, remedy, "warning"))

    def tell_vectors_from_matrices(self) -> None:
        program, waiting = self._program, list(self._names.off_edges[None])
        for text in sorted(program.vectors.keys() & program.matrices.keys()):
            cause = f"'{text}' is a vector, and a coupling runs over a matrix"
            self._findings.add(program.matrices.pop(text), cause)
        seen: set[Declaration] = set()
        for declaration, name in waiting:
            if isinstance(declaration, syntax.Array) and name.text in program.matrices:
                self._findings.add(
                    name.place,
                    f"'{name.text}' is a matrix, which has a value only on an edge",
                    f"Use it in couple A -> B over {name.text}: ... There I += 1 gives the sum of "
                    "a node's weights.",
                )
            elif isinstance(declaration, syntax.Array):
                program.vectors.setdefault(name.text, name.place)
            elif declaration not in seen:
                seen.add(declaration)
                waiting += self._names.off_edges.get(declaration, [])


def _names(value: syntax.Expression) -> list[Name]:
    return [each for each in syntax.walk(value) if isinstance(each, Name)]


def _factors(value: syntax.Expression) -> list[Name]:
    """The names by which a product is multiplied."""
    match value:
        case syntax.Binary(operator="*"):
            return [*_factors(value.left), *_factors(value.right)]
        case syntax.Binary(operator="/"):
            return _factors(value.left)
        case syntax.Unary():
            return _factors(value.operand)
    return [value] if isinstance(value, Name) else []
