import random

import numpy as np
import openpyxl
import pytest
from support import changed

import thermo_fd
from thermo_fd import InputError
from thermo_fd.inputs.data.observations import read_experiments


def read(path, content=None, **extras):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    source = {"file": path, "time": "time", "measured": "conc_out", "value": "u1", "at": [10], **extras}
    ((_, (data,)),) = read_experiments(changed(thermo_fd.example("column"), observations=[source]))
    return data


def test_every_mix_of_ordinary_styles_gives_the_clean_numbers(tmp_path):
    rng = random.Random(0)
    for _ in range(400):
        rows = [(rng.randrange(1, 40) / 4, float(f"{rng.uniform(-0.1, 0.9):.4f}")) for _ in range(6)]
        delimiter = rng.choice([",", ", ", ";", "\t", " ", "    ", "|"])
        comma, quote, style = rng.random() < 0.4, rng.choice(["", '"']), rng.choice(["{:.4f}", "{:.5E}"])
        quote = '"' if comma and "," in delimiter else quote
        names = rng.choice([("time", "conc_out"), ("TIME", "Conc_Out"), ("Time (h)", "conc_out [µg/l]")])
        table = [("sample", *names), *rng.choice([[], [("-", "h", "µg/l")], [("[-]", "[h]", "[-]")]])]
        table += [("A1", *(style.format(number).replace(".", "," if comma else ".") for number in row)) for row in rows]
        table.insert(rng.randrange(3, 7), ("B2", "3", rng.choice(["NA", "n/a"] + [""] * bool(delimiter.strip(" ")))))
        lines = [delimiter.join(f"{quote}{cell}{quote}" for cell in row) for row in table]
        lines.insert(rng.randrange(1, 7), rng.choice(["", "# pump changed, 3 min", delimiter * 2]))
        lines = [
            *rng.choice([[], ["Run 7, column B; 20 °C", ""], ["# exported 2024-01-02"]]),
            *lines,
            *rng.choice([[], [""]]),
        ]
        content = (
            rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        )
        data = read(tmp_path / "data.txt", content)
        assert list(zip(data.times, data.measured, strict=True)) == sorted(rows), content
        assert len(data.missing_lines) == 1, content


def test_random_damage_gives_numbers_or_an_input_error(tmp_path):
    rng, refused = random.Random(1), 0
    for _ in range(400):
        content = bytearray(b"time,conc_out\n1.5,0.25\n2.5,0.5\n3.5,1e-2\n")
        for _ in range(3):
            content[rng.randrange(len(content))] = rng.choice(b',;."\n\t 0-e#<\xff\x00')
        try:
            assert np.isfinite(read(tmp_path / "data.csv", bytes(content)).measured).all()
        except InputError as error:
            refused += 1
            assert "observations.0" in str(error)
    assert 100 < refused < 400


def test_a_workbook_with_a_title_and_another_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("run 1")
    for row in (
        ["Column test"],
        [],
        [None, "Time", "Conc out"],
        [None, "h", "-"],
        [None, 2, "0,5"],
        [None, 1.125, 0.25],
        [None, 3, None],
    ):
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    data = read(tmp_path / "data.xlsx")
    assert (data.times.tolist(), data.measured.tolist(), data.missing_lines) == ([1.125, 2], [0.25, 0.5], (7,))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "data.xlsx")
    with pytest.raises(InputError, match="Choose one with `sheet`"):
        read(tmp_path / "data.xlsx")
    assert len(read(tmp_path / "data.xlsx", sheet="run 1").times) == 2


def test_limits_and_headers_that_are_not_names(tmp_path):
    data = read(
        tmp_path / "data.csv",
        "t [min],C/C0\n60,<0.01\n120,ND\n180,0.5\n",
        time="t / 60",
        measured="C/C0",
        detection_limit=0.005,
    )
    assert (data.times.tolist(), data.measured.tolist(), data.censored.tolist()) == (
        [1, 2, 3],
        [0.01, 0.005, 0.5],
        [True, True, False],
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,conc_out\n1,0,5\n", "line 2.*decimal comma"),
        ("time\tconc_out\n1\t1,234\n", "line 2.*ambiguous"),
        ("time;conc_out\n1;0,5\n2;0.7\n", "line 3.*another decimal mark"),
        ("time conc_out flag\n1 0.5 0\n2 0\n", "line 3.*Write NA"),
        ("time,conc_out\n1,0.5\n2,0.7x\n", "line 3, column conc_out.*not a number"),
        ("time,conc_out\n1,0.5\n2,-9999\n", "line 3.*cannot be a measurement"),
        ("time,conc_out\n1,0.5\n11,0.7\n", "line 3.*past the end"),
        ("time,conc_outt\n1,0.5\n", "Did you mean 'conc_outt'"),
        ("time,conc_out,conc_out\n1,2,3\n", "line 1.*2 columns"),
        ("1,0.5\n2,0.7\n", "no header"),
        ("time,conc_out\n", "no numbers"),
        ("", "empty"),
        (b"PK\x03\x04broken", "damaged"),
    ],
)
def test_an_ambiguous_or_wrong_table_names_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "data.csv", content)


def test_a_point_outside_the_mesh_names_its_line(tmp_path):
    with pytest.raises(InputError, match="line 3.*outside the mesh"):
        read(tmp_path / "data.csv", "time,depth,conc_out\n1,5,0.5\n1,12,0.5\n", at=["depth"])
