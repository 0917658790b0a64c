"""The command line reads a table however it was saved, or names what is wrong with it."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

import numpyro_gess as ng
from numpyro_gess.__main__ import main
from numpyro_gess.stats.read import files

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"weight": RNG.gamma(2, size=240), "a": RNG.normal(1, 2, 240), "b": RNG.gamma(9, 300, 240)})
CSV = TABLE.to_csv(index=False)
HEADER, ROWS = CSV.split("\n", 1)
SPACED = ROWS.replace(",", "   ")
OF_R = TABLE.set_axis((TABLE.index + 1).astype(str))


def with_line(number, text):
    lines = CSV.split("\n")
    return "\n".join([*lines[: number - 1], text, *lines[number:]])


SAVED = {
    "plain": CSV,
    "index": TABLE.to_csv(),
    "index twice": TABLE.rename_axis("Unnamed: 0").reset_index().to_csv(),
    "named index": TABLE.reset_index().to_csv(index=False),
    "index last": TABLE.assign(**{"": range(240)}).to_csv(index=False),
    "tabs": TABLE.to_csv(sep="\t"),
    "tabs, decimal commas": TABLE.to_csv(sep="\t", decimal=","),
    "spaces": TABLE.to_csv(sep=" "),
    "spaces, decimal commas": TABLE.to_csv(sep=" ", decimal=",", index=False),
    "quoted decimal commas": TABLE.to_csv(decimal=",", index=False),
    "write.csv": OF_R.to_csv(quoting=2),
    "write.csv2": OF_R.to_csv(quoting=2, sep=";").replace(".", ","),
    "write.table": OF_R.to_csv(quoting=2, sep=" ", index_label=False),
    "write.table with commas": OF_R.to_csv(index_label=False),
    "cobaya": f"#   weight   a   b\n{SPACED}",
    "savetxt": f"# weight, a, b\n{SPACED}",
    "header among comments": f"# run 3 of 4\n# weight a b\n# made by hand\n{SPACED}# done\n",
    "spaces and tabs": "weight a b\n" + re.sub(r",(.*),(.*)", r"  \1\t\2\t", ROWS),
    "comments": f"# weight, eta, seed\n{HEADER}\n# adapted\n{ROWS}# 3 seconds\n",
    "title": f"sep=,\nDraws of 3 May,,\nSeed,4\n,,\n{CSV},,\n\n",
    "padded": CSV.replace(",", " , "),
    "closing separators": CSV.replace("\n", ",\n"),
    "closing separators in the rows": HEADER + "\n" + ROWS.replace("\n", ",\n"),
    "all quoted": TABLE.to_csv(index=False, quoting=1),
    "Windows": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "Windows, after a comment": f"# weight a b\n{SPACED}".replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": TABLE.to_csv(sep="\t").encode("utf-16"),
    "old Mac": CSV.replace("\n", "\r"),
    "gzip": gzip.compress(CSV.encode()),
}


def saved(folder, content, name="draws.txt"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_every_digit(way, tmp_path):
    pd.testing.assert_frame_equal(files.load(saved(tmp_path, SAVED[way])), TABLE, check_exact=True)


def test_an_unnamed_last_column_moves_no_name(tmp_path):
    table = TABLE.assign(**{".draw": range(240), "": range(240)})[[".draw", "weight", "a", "b", ""]]
    assert files.load(saved(tmp_path, table.to_csv(index=False)))["weight"].equals(TABLE["weight"])


@pytest.mark.parametrize("name", ["run.txt", "run_2.txt", "run.1.txt"])
def test_names_in_a_file_of_their_own(name, tmp_path):
    saved(tmp_path, "omega*\t\\Omega_m h^2\n", "run.paramnames")
    table = files.load(saved(tmp_path, SPACED, name))
    assert list(table) == ["weight", "minuslogpost", "omega"] and np.array_equal(table, TABLE)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_text_stays_text(encoding, tmp_path):
    table = TABLE.rename(columns={"a": "µ[1, 2]", "b": "NA"}).assign(note="run 1; warm, or not")
    with pytest.warns(UserWarning, match="'note' holds text"):
        read = files.load(saved(tmp_path, table.to_csv().encode(encoding)))
    assert list(read) == ["weight", "µ[1, 2]", "NA"] and np.array_equal(read, TABLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        (HEADER, "no rows of numbers"),
        (b"PK\x03\x04\x00\x00", "neither netCDF nor a text table"),
        (gzip.compress(CSV.encode())[:900], "ended before"),
        (SPACED, "no header with a name for each of the 3 columns"),
        (f"# weight a b\n# b a weight\n{SPACED}", "lines 1 and 2 could both be the header"),
        (f"weight a\n{SPACED}", "2 names, but the rows have 3"),
        (f"weight,,b\n{ROWS}", "column 2 has numbers but no name"),
        (f"weight,a,a\n{ROWS}", "more than once"),
        (f"w,a,b\n{ROWS}", "no weights among the columns 'w', 'a', 'b'; say which holds them with --var-name"),
        (CSV + "0.5,1.", "line 242 has 2 cells for 3 names"),
        (with_line(230, "1,0,5,2"), "line 230 has 4 cells"),
        (with_line(2, "#DIV/0!,1,2"), "line 2 has '#DIV/0!' in the column 'weight'"),
        (with_line(9, '1,2,"1,234"'), "line 9 has '1,234' in the column 'b'"),
        ("weight\tn\n" + "1\t1,234\n2\t987\n" * 9, "line 2 has '1,234'"),
        (SAVED["write.csv2"] + '"241";1;2;1.234', "line 242 has '1.234'"),
        (CSV + CSV, "line 242 has 'weight'"),
        (with_line(5, "NA,1,2"), "--nan-policy omit"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_what_is_ambiguous_gets_one_line(content, message, tmp_path, capsys):
    assert main(["summary", str(saved(tmp_path, content))]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_the_command_prints_what_python_does(tmp_path, capsys):
    table = TABLE.assign(**{".chain": np.repeat([1, 2], 120)}).sort_values([".chain", "a"])
    path, printed = str(saved(tmp_path, table.to_csv(sep=";", decimal=","))), set()
    for dependence in ("independent", "serial"):
        assert main(["summary", path, "--coords", "chain=2", "--dependence", dependence]) == 0
        printed.add(out := capsys.readouterr().out)
        second = table[120:]
        ng.from_samples(second[["a", "b"]], second["weight"], dependence=dependence).print_summary()
        assert out.split("\n\n")[1] == capsys.readouterr().out.split("\n\n")[1]
    assert len(printed) == 2
