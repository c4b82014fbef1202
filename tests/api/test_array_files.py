"""Arrays and tables from files. W is asymmetric, so each case tests the orientation too."""

import bz2
import gzip
import io
import pickle
import re
import zipfile

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse
import xarray

import popc
from popc.io import numbers
from popc.io.arrays import as_array, as_table, read_array, read_table
from popc.runtime.errors import ArgumentError

W = np.array([[0, 1.5, 0], [-2, 0, 0.25], [3, 0, 4]])
PLAIN = "0 1.5 0\n-2 0 0.25\n3 0 4\n"
ABC, SPACED = ("A", "B", "C"), ("left V1", "right V1", "M1")


def saved(folder, content, name="w.txt"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def dense(array):
    return array.values.toarray() if array.is_matrix else array.values


def matlab_7_3(path):
    """As MATLAB lays it out: a header of 512 bytes, reversed axes, and compressed columns."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file["W"], file["brain/weights"], file["name"] = W.T, W.T, np.uint16([[97], [98]])
        file["name"].attrs["MATLAB_class"] = np.bytes_("char")
        columns, group = scipy.sparse.csc_array(W), file.create_group("S")
        group.attrs["MATLAB_sparse"] = np.uint64(3)
        group["data"], group["ir"], group["jc"] = columns.data, columns.indices, columns.indptr
        file["linked"] = h5py.ExternalLink("other.h5", "W")
        file["through"] = h5py.SoftLink("/linked")
        file.create_dataset("outside", (3, 3), float, external=[("other.bin", 0, 72)])
        file.create_dataset("huge", (10**5, 10**5), float, chunks=(10, 10))
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (PLAIN, None),
        ("0\t1.5\t0\r\n-2\t0\t.25\r\n\r\n3\t0\t4\t\r\n", None),
        ("0\t\t1.5\t0\n-2 0\t0.25\n3\t0\t\t\t4", None),
        ("\ufeff0, 1.5, 0,\r-2, 0, 0.25,\r3, 0, 4,\r,,,\r", None),
        ("0;1,5;0\n−2;0;0,25\n3;0;4\n", None),
        ("0 1,5 0\n-2 0 0,25\n3 0 4\n", None),
        ('0,"1,5",0\n-2,0,"0,25"\n3,0,4\n', None),
        ("# weights\n% in nS\n0 1.5 0;  # first\n-2 0 0.25;\n3 0 4;", None),
        ("0.0D+00 0.15D+01 0.0-100\n-2.d0 0 2.5000000e-01\n+3 0 4E0", None),
        ("Weights,,,\n\n,0,1.5,0\n,-2,0,0.25\n,3,0,4", None),
        ("sep=;\nA;B;C\n0;1.5;0\n-2;0;0.25\n3;0;4", ABC),
        ("region,A,B,C\nA,0,1.5,0\nB,-2,0,0.25\nC,3,0,4", ABC),
        ('"A" "B" "C"\n"A" 0 1.5 0\n"B" -2 0 0.25\n"C" 3 0 4', ABC),
        ("left V1 right V1 M1\nleft V1 0 1.5 0\nright V1 -2 0 0.25\nM1 3 0 4", SPACED),
        ('"a, b",0,1.5,0\n"c;d",-2,0,0.25\ne,3,0,4', ("a, b", "c;d", "e")),
        ("area,3a,4,17\n3a,0,1.5,0\n4,-2,0,0.25\n17,3,0,4", ("3a", "4", "17")),
        ("é\tö\tß\n0\t1.5\t0\n-2\t0\t0.25\n3\t0\t4".encode("utf-16"), ("é", "ö", "ß")),
        ("é;ö;ß\n0;1,5;0\n-2;0;0,25\n3;0;4".encode("cp1252"), ("é", "ö", "ß")),
        (gzip.compress(PLAIN.encode(), mtime=0), None),
    ],
)
def test_a_matrix_in_text(tmp_path, text, labels):
    array = read_array(saved(tmp_path, text), tmp_path)
    assert np.array_equal(dense(array), W) and array.labels == labels


@pytest.mark.parametrize("marks", [(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", ".")])
@pytest.mark.parametrize("labels", [None, SPACED])
@pytest.mark.parametrize(("header", "index"), [(1, 1), (1, 0), (0, 1), (0, 0)])
def test_whatever_pandas_writes(tmp_path, marks, labels, header, index):
    options = {"sep": marks[0], "decimal": marks[1], "header": bool(header), "index": bool(index)}
    pandas.DataFrame(W, labels, labels).to_csv(tmp_path / "w.csv", **options)
    array = read_array("w.csv", tmp_path)
    assert np.array_equal(dense(array), W)
    assert array.labels == (labels if header or index else None)
    pandas.DataFrame({"t": [0, 0.5, 2], "u (mV)": W[1]}).to_csv(tmp_path / "u.csv", **options)
    if index and not header:
        with pytest.raises(ArgumentError, match="needs two columns"):
            read_table("u.csv", tmp_path)
        return
    table = read_table("u.csv", tmp_path)
    assert list(table.arguments) == [0, 0.5, 2] and np.array_equal(table.values, W[1])


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("1 1.5 -2", None),
        ("b\n1\n1.5\n-2", None),
        ("1\n1,5\n-2", None),
        ("1,0\n1,5\n-2,0", None),
        (",0\n0,1.0\n1,1.5\n2,-2.0", None),
        ("A,B,C\n1,1.5,-2", ABC),
        ("node;b\nA;1\nB;1,5\nC;-2", ABC),
    ],
)
def test_a_vector_as_a_row_or_a_column(tmp_path, text, labels):
    array = read_array(saved(tmp_path, text), tmp_path)
    assert list(array.values) == [1, 1.5, -2] and array.labels == labels


def test_binary_formats(tmp_path):
    np.save(tmp_path / "w.npy", np.asfortranarray(W, dtype=">f4"))
    np.savez_compressed(tmp_path / "two.npz", W=W, b=W[0])
    np.savez(tmp_path / "one.npz", W)
    for kind in ("csr", "csc", "coo", "dia", "bsr"):
        scipy.sparse.save_npz(tmp_path / f"{kind}.npz", scipy.sparse.coo_array(W).asformat(kind))
    variables = {"W": W, "S": scipy.sparse.csc_array(W), "brain": {"weights": W, "n": 3}}
    scipy.io.savemat(tmp_path / "5.mat", variables, do_compression=True)
    scipy.io.savemat(tmp_path / "4.mat", {"W": W, "note": "text"}, format="4")
    matlab_7_3(tmp_path / "7.mat")
    names = ["w.npy", "two.npz:W", "one.npz", "4.mat", saved(tmp_path, PLAIN, "ascii.mat")]
    names += [f"{kind}.npz" for kind in ("csr", "csc", "coo", "dia", "bsr")]
    names += [f"{x}.mat:{member}" for x in "57" for member in ("W", "S", "brain.weights")]
    for name in names:
        array = read_array(name, tmp_path)
        assert np.array_equal(dense(array), W) and array.values.nnz == 5, name
    for name, cause in {
        "two.npz": 'holds W, b. Name one, as in "two.npz:W"',
        "two.npz:w": "has no member 'w'",
        "w.npy:W": "has no members",
        "5.mat:brain": "is a structure with weights, n",
        "7.mat:name": "holds no numbers",
        "7.mat:huge": "limit of 512 MiB",
        **{f"7.mat:{each}": "is a link" for each in ("linked", "through", "outside")},
        "w.npz": "there is no file w.npz",
        "C:\\data\\w.txt": "there is no file C:\\data\\w.txt",
        "C:\\data\\w.zip:weights": "there is no file C:\\data\\w.zip ",
    }.items():
        with pytest.raises(ArgumentError, match=re.escape(cause)):
            read_array(name, tmp_path)


@pytest.mark.parametrize("folder", ["", "connectivity/"])
@pytest.mark.parametrize(("suffix", "pack"), [("", bytes), (".bz2", bz2.compress)])
def test_the_virtual_brains_archive(tmp_path, folder, suffix, pack):
    files = {"weights": PLAIN, "tract_lengths": PLAIN, "centres": "A 1 2 3\n B 4 5 6\nC 7 8 9\n"}
    with zipfile.ZipFile(tmp_path / "c.zip", "w") as archive:
        for name, text in files.items():
            archive.writestr(f"{folder}{name}.txt{suffix}", pack(text.encode()))
        archive.writestr(f"__MACOSX/{folder}._weights.txt", b"\0")
    for member in ("weights", "tract_lengths", "weights.txt", f"{folder}weights"):
        array = read_array(f"c.zip:{member}", tmp_path)
        assert np.array_equal(dense(array), W) and array.labels == ABC


def npy(values):
    np.save(stream := io.BytesIO(), values)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1 2 3\n4 5 6", "w.txt: the matrix is not square, with 2 rows of 3"),
        ("1 2\n3 4\n5 6", "not square, with 3 rows of 2"),
        ("0 1 0\n1 0 1", "not square, with 2 rows of 3"),
        ("0,1\n0,1,1\n1,1,0", "row 1 has 2 entries"),
        ("A B\n\n0 1\nnan 0", "w.txt, row 2 (line 4), column 1 is NaN"),
        ("1 2 -Inf", "w.txt, line 1, entry 3 is infinite"),
        ("1 2 3\n4 5\n7 8 9", "w.txt, row 2 has 2 entries, and row 1 has 3"),
        ("1,2,3\n4,,6\n7,8,9", "row 2, column 2 is empty"),
        ("1\n#N/A\n3", "row 2 is '#N/A'"),
        ("1 2\n3 1_0", "row 2, column 2 is '1_0'"),
        ("l 2\n3 4", "row 1, column 1 is 'l'"),
        ("1 2+3i\n3 4", "row 1, column 2 is '2+3i', which is complex"),
        ("A,A\n0,1\n2,0", "rows 1 and 2 are both 'A'"),
        (",A,B\nB,0,1\nA,2,0", "row 1 is 'B', and column 1 is 'A'"),
        (",b\n2,0.5\n0,1.5\n1,2.5", "numbered out of order"),
        ("source,target,weight\n0,1,1\n1,2,1\n2,0,1", "a list of edges"),
        ("0\t1,234\n12\t0", "row 1, column 2 is ambiguous"),
        ("0;1.234\n12;0", "row 1, column 2 is ambiguous"),
        ("0;1.5\n2,5;0", "Use one decimal mark"),
        ("0,5\n1,5\n2,5", "is ambiguous"),
        ("# nothing\n", "holds no real numbers"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 1\n2 1 3", "Matrix Market"),
        (npy([[0, 1j], [1, 0]]), "row 1, column 2 is complex"),
        (npy(np.zeros((2, 2, 2))), "2 × 2 × 2"),
        (npy(np.array([{}])), "holds a pickle"),
        (pickle.dumps([1.0]), "is a pickle"),
        (npy(W)[:-9], "seems damaged"),
        (npy(W).replace(b"(3, 3), }        ", b"(99999, 99999), }"), "limit of 512 MiB"),
    ],
)
def test_a_refusal_names_the_place_and_the_cause(tmp_path, content, cause):
    with pytest.raises(ArgumentError, match=re.escape(cause)):
        read_array(saved(tmp_path, content), tmp_path)


def test_what_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(numbers.check_size, "__defaults__", (10**5,))
    monkeypatch.setattr("popc.io.number_files.MOST_BYTES_OF_TEXT", 10**5)
    text = b"0\n" * 10**5
    with zipfile.ZipFile(tmp_path / "c.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("plain.txt", text)
        archive.writestr("packed.txt.bz2", bz2.compress(text))
    ones = scipy.sparse.csc_array(np.ones((200, 200)))
    scipy.io.savemat(tmp_path / "s.mat", {"S": ones}, do_compression=True)
    scipy.sparse.save_npz(tmp_path / "s.npz", ones)
    for name in ("c.zip:plain", "c.zip:packed", "s.mat", "s.npz"):
        with pytest.raises(ArgumentError, match="more than the limit"):
            read_array(name, tmp_path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,u\n0,1\n2,3\n1,0", "row 3 (line 4): the argument goes back from 2 to 1"),
        ("1 0\n1 1\n1 2", "row 3 is the third row at 1"),
        ("0,1\n0.0,5.0\n1.0,6.0", "is ambiguous"),
        ("t a b\n0 1 2\n1 3 2\n2 4 2", "needs two columns"),
        ("0 1 2\n5 1 2\n7 1 2", "needs two columns"),
        (",0\n1,2\n3,4", "row 1, column 1 is empty"),
        ("0,x\n1,2\n3,4", "row 1, column 2 is 'x'"),
    ],
)
def test_a_bad_table(tmp_path, text, cause):
    with pytest.raises(ArgumentError, match=re.escape(cause)):
        read_table(saved(tmp_path, text), tmp_path)


@pytest.mark.parametrize("form", ["{},{}", "{}\t{}", "{};{}", "{},{}\n"])
def test_a_long_table(tmp_path, form):
    lines = ["# measured", "t,u", *(form.format(row / 8, row % 3) for row in range(1000))]
    table = read_table(saved(tmp_path, "\n".join(lines)), tmp_path)
    assert np.array_equal([8 * table.arguments, table.values], [range(1000), np.arange(1000) % 3])
    lines[902] = form.format(1000, "nan")
    line = 903 + 900 * form.count("\n")
    with pytest.raises(ArgumentError, match=rf"row 901 \(line {line}\), column 2 is NaN"):
        read_table(saved(tmp_path, "\n".join(lines)), tmp_path)


def test_numbers_from_python_are_copied_into_one_form():
    repeated = ([1, 0.5, 0.25, -2, 0, 4, 3], ([0, 0, 1, 1, 1, 2, 2], [1, 1, 2, 0, 1, 2, 0]))
    named = xarray.DataArray(W.T, {"source": list(ABC), "target": list(ABC)})
    own = scipy.sparse.csr_array(W)
    given = [
        W.tolist(),
        scipy.sparse.coo_matrix(repeated),
        own,
        pandas.DataFrame(W, ABC, ABC),
        named,
    ]
    arrays = [as_array(each, "W") for each in given]
    own.data[:] = 7
    for array in arrays:
        assert np.array_equal(dense(array), W) and list(array.values.indices) == [1, 0, 2, 0, 2]
    assert [each.labels for each in arrays] == [None, None, None, ABC, ABC]
    for wrong in ([[0, 1], [2]], [["a"]], 3, {}, [1, None], np.ma.masked_less(W, 0), own * 1j, []):
        with pytest.raises(ArgumentError):
            as_array(wrong, "W")


def test_a_table_from_rows_columns_or_a_series():
    t, u = np.array([0, 1, 3.0]), np.array([5, 7, 2.0])
    for given in (
        np.column_stack([t, u]),
        (t, u),
        pandas.Series(u, t),
        xarray.DataArray(u, {"t": t}),
    ):
        table = as_table(given, "u")
        assert np.array_equal(table.arguments, t) and np.array_equal(table.values, u)
    assert list(as_table([[0, 5], [1, 7]], "u").values) == [5, 7]
    with pytest.raises(ArgumentError, match="two rows or two columns"):
        as_table((t[:2], u[:2]), "u")


def test_a_model_finds_its_files_and_blames_their_lines(tmp_path):
    (tmp_path / "data").mkdir()
    saved(tmp_path, "2", "data/w.txt")
    saved(tmp_path, "# lengths\n3", "l.txt")
    text = """array W = "data\\w.txt", L = "l.txt", b = "l.txt"
        unit U(a) {
            input I
            dx/dt = a + I
        }
        population A[1] on W = U(a = b)
        couple A -> A over W: I += pre.x(t - L)"""
    model = popc.load(tmp_path / saved(tmp_path, text, "m.pop"))
    assert [dense(x).tolist() for x in model._bound.nodes.arrays.values()] == [[[2]], [[3]], [3]]
    with pytest.raises(popc.ModelError, match=r"negative.txt, row 1 \(line 2\), column 1"):
        model.with_params(L=tmp_path / saved(tmp_path, "# lengths\n-3", "negative.txt"))


@pytest.mark.parametrize("kind", ["matrix", "vector", "table"])
def test_a_small_file_is_read_rightly_or_refused(tmp_path, kind):
    """Few and whole numbers are the ones that look like labels."""
    random, refused = np.random.default_rng(3), 0
    for _ in range(600):
        count, scale = random.integers(2, 5), random.choice([1, 1, 0.5, 1.125])
        width = {"matrix": count, "vector": 1, "table": 2}[kind]
        values = scale * random.integers(-1, 4, (count, width))
        if kind == "table":
            values[:, 0] = scale * (random.integers(2) + np.arange(count))
        separator, form = (
            random.choice([",", ";", "\t", " ", ", "]),
            random.choice(["g", ".3f", "e"]),
        )
        mark = "." if "," in separator else random.choice([".", ","])
        rows = [[f"{x:{form}}".replace(".", mark) for x in row] for row in values]
        names = [f"n{index}" for index in range(count)]
        header = names if kind == "matrix" else ["t", "u"][:width]
        if kind != "table" and random.integers(2):
            rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
            header = [random.choice(["", "node"]), *header]
        text = "\n".join(map(separator.join, [header] * random.integers(2) + rows))
        try:
            found = (read_table if kind == "table" else read_array)(saved(tmp_path, text), tmp_path)
        except ArgumentError as failure:
            assert "ambiguous" in str(failure), text
            refused += 1
            continue
        if kind == "table":
            assert np.array_equal(np.c_[found.arguments, found.values], values), text
        elif found.is_matrix == (kind == "matrix"):
            assert np.array_equal(dense(found).ravel(), values.ravel()), text
        else:
            # The model refuses a matrix where it needs a vector.
            assert found.is_matrix and count == 2, text
    assert refused < 40
