"""Files as people save them, and text that tries to be more than data."""

import codecs
import json
from pathlib import Path

import pytest

import popc
from support import python

MODEL = "# Burić\nparam on = 1, no = 2, y = 3\n\tx' = on + no*y - x\n"
PARAMS = "# Burić\non: 1e-4\nno: 5\ny: 2\n"
STUDY = "title: Burić\nmodel: m é.pop\nanalyses:\n\t- stability: {set: {on: 1e-4}}\n\t  plot: []\n"
SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16, no mark": lambda text: text.encode("utf-16-le"),
    "utf-16, big": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "cp1250": lambda text: text.encode("cp1250"),
    "cp932": lambda text: "遅延、結合。".encode("cp932").join(
        part.encode("cp1252") for part in text.split("Burić")
    ),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "no-break spaces": lambda text: (
        text.replace(": ", ":\xa0").replace(" = ", "\xa0=\u2009").encode()
    ),
}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_a_file_gives_the_clean_result_however_it_was_saved(saved, cli):
    for name, text in (("m é.pop", MODEL), ("p é.yaml", PARAMS), ("s é.yaml", STUDY)):
        Path(name).write_bytes(saved(text))
    found = cli("stability --json", "m é.pop", "--params", "p é.yaml").json
    assert found["equilibria"][0]["state"] == {"x": pytest.approx(10.0001)}
    assert cli("run", "s é.yaml", "-o", "out é").status == 0
    assert popc.read("out é/01-stability.nc")["x"].item() == pytest.approx(6.0001)


def test_an_empty_parameter_file_is_pointed_out(cli):
    Path("p.yaml").touch()
    assert "p.yaml sets no parameter" in cli("check one_population --params p.yaml").err


def test_mathematics_pasted_from_a_pdf():
    pasted = "param ε = 10⁻², τ = 2·π\nε × x′ = \U0001d465 − x³/3 − x(t – τ)²"
    pasted += " + if(x ≥ 0, 1, 0) ÷ 2\u200b"
    typed = "param ε = 0.01, τ = 2*pi\nε * x' = x - x^3/3 - x(t - τ)^2 + if(x >= 0, 1, 0) / 2"
    models = popc.loads(pasted), popc.loads(typed)
    assert models[0].params == models[1].params
    assert list(models[0].moments.equations) == list(models[1].moments.equations)
    text = popc.load("one_population").text
    assert popc.loads(text.replace("->", "→").replace("D", "D₁")).params["D₁"] == 0.003


@pytest.mark.parametrize("encoding", ["ascii", "cp437"])
def test_a_console_that_is_not_utf_8(encoding, tmp_path):
    (tmp_path / "m.pop").write_text("param τ = 1\nθ' = -θ(t - τ)", encoding="utf-8")
    table, data = (
        python(
            "-m",
            "popc.cli",
            "stability",
            "m.pop",
            *more,
            cwd=tmp_path,
            PYTHONIOENCODING=encoding,
            errors="replace",
        )
        for more in ((), ("--json",))
    )
    assert table.returncode == 0 and "1.3372357" in table.stdout and "?" not in table.stdout
    assert json.loads(data.stdout)["equilibria"][0]["state"] == {"θ": 0}


def test_comments_and_file_names_stay_data(cli):
    name = "''$(a)`b`{c}.pop"
    comment = '# \'\'\'"""\\end{verbatim}\\input{secret}\\write18{x} ```\x0copen("hit", "w")\u2028'
    Path(name).write_text(
        f"{comment}\nparam __import__ = 1\nexec' = -__import__*exec", encoding="utf-8"
    )
    assert cli("compile -o out", name).status == 0
    assert "secret" not in Path("out/kernels.py").read_text() and not Path("hit").exists()
    latex = Path("out/derivation.tex").read_text(encoding="utf-8")
    assert "\\input" not in latex and "\\write" not in latex


def test_yaml_constructs_nothing_and_csv_holds_no_formula(cli):
    Path("p.yaml").write_text("c: !!python/object/apply:os.mkdir [hit]")
    outcome = cli("check one_population --params p.yaml")
    assert outcome.status == 2 and "p.yaml" in outcome.err and not Path("hit").exists()
    popc.io.files.write_csv("a.csv", ["=1+1"], [["@x"], [-1.5]])
    assert Path("a.csv").read_text().split() == ["'=1+1", "'@x", "-1.5"]


def test_a_models_name_cannot_leave_the_build_folder(cli):
    popc.loads("x' = -x", name="../../out").compile()
    assert [each.as_posix() for each in Path().rglob("manifest.yaml")] == [
        "build/out/manifest.yaml"
    ]
