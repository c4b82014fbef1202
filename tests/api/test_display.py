"""Notebooks, editors, help, and the typeset derivation."""

import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import typer
from pygments import lexers, token

import popc
from popc.cli.main import app
from popc.dsl import vocabulary
from support import ROOT, python

COMMANDS = typer.main.get_command(app).commands


def test_a_notebook_shows_models_equations_and_results():
    model = popc.load("one_population")
    assert "<table>" in model._repr_html_() and "FitzHughNagumo" in model._repr_html_()
    assert r"\frac{dm_{{x}}}{dt}" in model.reduced._repr_latex_()
    assert "<td>var(A.x)</td>" in model.reduced.stability()._repr_html_()
    assert "<script>" not in popc.loads("# <script>\nx' = 1", "<script>")._repr_html_()


def test_pygments_finds_the_lexer_and_the_textmate_grammar_knows_every_word():
    tokens = list(lexers.get_lexer_for_filename("a.pop").get_tokens(popc.load("kuramoto").text))
    assert {
        (token.Keyword, "couple"),
        (token.Name.Builtin, "Lorentzian"),
        (token.Name, "gamma"),
    } <= set(tokens)
    assert token.Error not in dict(tokens)
    grammar = json.loads((ROOT / "editors/pop.tmLanguage.json").read_text(encoding="utf-8"))
    patterns = [re.compile(each["match"]) for each in grammar["patterns"]]
    for word in (
        *vocabulary.KEYWORDS,
        *vocabulary.EVENT_KEYWORDS,
        *vocabulary.FUNCTIONS,
        *vocabulary.STATISTICS,
        *vocabulary.CLOSURES,
    ):
        assert any(each.match(f"{word}(") for each in patterns), word


def test_the_shell_completes_commands_and_models():
    for words, expected in (("popc bif", "bifurcations"), ("popc hopf kura", "kuramoto")):
        variables = {
            "_POPC_COMPLETE": "complete_bash",
            "COMP_WORDS": words,
            "COMP_CWORD": words.count(" "),
        }
        assert python("-m", "popc.cli", **variables).stdout.split() == [expected]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_commands_help_has_an_example_that_it_accepts(cli, name):
    assert "Example: popc" in cli(f"{name} --help").out
    program, command, *arguments = shlex.split(COMMANDS[name].help.split("Example:")[1])
    assert (program, command) == ("popc", name)
    COMMANDS[name].make_context(name, arguments)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize(
    "name",
    ["two_populations", "hindmarsh_rose", "chemical_synapses", "rotators_power", "desai_zwanzig"],
)
def test_the_derivation_compiles_with_pdflatex_and_fits_the_page(cli, name):
    assert cli(f"compile {name} -o .").status == 0
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "derivation.tex"], capture_output=True, timeout=120
    )
    log = Path("derivation.log").read_text(errors="replace")
    assert done.returncode == 0 and "Overfull" not in log, log[-2000:]
