import csv
import datetime
import io
import itertools
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xlsxwriter
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from plain_models import assert_same_table, labels_of

from sojourn.agents import ExactAgent
from sojourn.envs import SojournError, SojournWarning, TooLargeError, TransitionTable
from sojourn.envs.files import columns

SAMPLES = Path(__file__).parent / "samples"
CLEAN = (SAMPLES / "machine.csv").read_text(encoding="utf-8")
HEADER, *LINES = CLEAN.splitlines()
GRID = list(csv.reader(CLEAN.splitlines()))
TYPED = [GRID[0], *([*row[:3], *map(float, row[3:])] for row in GRID[1:])]
TOP = "state,action,next_state,probability,reward"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(buffer)
    return buffer.getvalue()


def repacked(data, old, new):
    """A workbook with its XML edited, for what openpyxl does not write."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(buffer, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


WITH_FORMULA = workbook(a=[TYPED[0], [*TYPED[1][:3], "=3/4", 0, 1], *TYPED[2:]])
SPELLINGS = {
    "plain": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accent": CLEAN.replace("é", "e\u0301", 2),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "Ctrl-Z": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "spaces": CLEAN.replace(",", " , "),
    "all quoted": "\n".join(",".join(f'"{c.replace(".", ",")}"' for c in row) for row in GRID),
    "header": "\n".join([' STATE,Action ,"Next\nState",Probability,Cost (€),Time [days]', *LINES]),
    "title": 'The "big machine, by state; 2026\n,,,\n\n' + CLEAN,
    "empty rows": "\n\n,,,,,\n  \n".join([HEADER, *LINES, ""]),
    "extra columns": "\n".join([f",id,{HEADER},note", *(f',7,{line},"a, b"' for line in LINES)]),
    "column order": "\n".join(",".join(row[::-1]) for row in GRID),
    "trailing commas": "\n".join([HEADER, *(line + ",," for line in LINES)]),
    "fractions": CLEAN.replace("0.75", "3/4").replace("0.25", "1 / 4"),
    "percentages": GERMAN.replace("0,75", "75%").replace("0,25", "25,0\u00a0%"),
    "full-width digits": CLEAN.replace("0.75", "\uff10\uff0e\uff17\uff15"),
    "thousands": CLEAN.replace("1200.5", '"$1,200.50"'),
    "German thousands": GERMAN.replace("1200,5", "1.200,5 €"),
    "French thousands": GERMAN.replace("1200,5", "1\u202f200,5"),
    "workbook": workbook(a=TYPED),
    "workbook of text": workbook(a=GRID),
    "workbook with a cover": workbook(
        cover=[["Notes"]], a=[["Title"], [], *([None, *row] for row in TYPED)]
    ),
    "saved formula": repacked(WITH_FORMULA, b"<f>3/4</f><v />", b"<f>3/4</f><v>0.75</v>"),
    "wrong dimension": repacked(workbook(a=TYPED), b'ref="A1:F7"', b'ref="A1:B2"'),
}


@pytest.fixture
def read(tmp_path):
    def read(*content, **options):
        data = content[0] if isinstance(content[0], bytes) else "\n".join(content).encode()
        (tmp_path / "m.csv").write_bytes(data)
        return TransitionTable.from_file(tmp_path / "m.csv", **options)

    return read


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_file_as_people_save_it_gives_the_same_table(read, spelling):
    table = read(SPELLINGS[spelling])
    assert labels_of(table) == (["good", "usé", "wrecked"], ["repair", "replace", "run"])
    assert (table.pair_states.tolist(), table.pair_actions.tolist()) == ([0, 1, 1, 2], [2, 0, 2, 1])
    assert table.rewards.tolist() == [0, -6, -2.5, -1200.5]
    assert table.times.tolist() == [1, 1.5, 1, 4]
    moves = [[0.75, 0.25, 0], [1, 0, 0], [0, 0.5, 0.5], [1, 0, 0]]
    assert table.transitions.toarray().tolist() == moves
    assert (table.costs, table.start) == (True, (0,))


def test_a_minus_may_follow_its_number(read):
    assert read(TOP, "a,go,a,1,2.5-").rewards.tolist() == [-2.5]


def test_the_sample_costs_one_repair_per_cycle():
    agent = ExactAgent(TransitionTable.from_file(SAMPLES / "machine.csv")).learn()
    assert agent.gain == pytest.approx(-6 / (4 + 1.5))


def test_every_row_order_gives_the_same_listing(read):
    rows = ["b,go,a,0.5,1", "b,go,a,0.5,2", "a,stay,a,1,0", "a,go,b,1,0"]
    listings = [
        read(TOP, *order).source.listing.to_json() for order in itertools.permutations(rows)
    ]
    assert all(listing == listings[0] for listing in listings)


def cycle(*names):
    pairs = zip(names, [*names[1:], names[0]], strict=True)
    return [TOP, *(f"{one},go,{other},1,0" for one, other in pairs)]


def test_labels_sort_as_a_person_would_sort_them(read):
    table = read(*cycle("bay 10", "10", "Bay 9", "-2", "9", "NA", "007"))
    assert labels_of(table)[0] == ["-2", "007", "9", "10", "Bay 9", "bay 10", "NA"]


def test_states_written_as_vectors_are_vectors_with_or_without_quotes(read):
    table = read(TOP, '"(10, -1)",go,"(2,0)",1,0', "(2, 0),go,( 10,-1 ),1,0")
    assert table.state_vectors.tolist() == [[2, 0], [10, -1]]
    assert labels_of(table)[0] == ["(2, 0)", "(10, -1)"]


def test_a_plain_label_among_vectors_gets_a_warning(read):
    with pytest.warns(SojournWarning, match='line 3: the state "down" is not a vector'):
        assert not read(*cycle('"(1, 2)"', "down")).has_vectors


@pytest.mark.parametrize("row", ["Worn,mend,worn,1,0", "worn,GO,worn,1,0"])
def test_labels_that_differ_only_in_case_get_a_warning(read, row):
    with pytest.warns(SojournWarning, match="line 3: .* are read as two"):
        read(*cycle("worn"), row)


def test_the_start_is_named_by_the_option_or_the_column(read):
    rows = [TOP + ",start", "a,go,b,1,0,", "b,go,a,1,0,yes"]
    assert (read(*rows).start, read(*rows, start="a").start) == ((1,), (0,))
    shared = read(rows[0], "a,go,b,1,0,25%", "b,go,a,1,0,3/4")
    assert shared.start_distribution.tolist() == [0.25, 0.75]
    with pytest.raises(SojournError, match='no state "B" to start in. Did you mean "b"'):
        read(*rows, start="B")


def test_terminated_rows_end_the_episode(read):
    table = read(TOP + ",terminated", "on,go,on,0.5,1,", "on,go,done,0.5,1,yes")
    assert (labels_of(table)[0], table.terminal_state) == (["on", "done"], (1,))
    assert ExactAgent(table, discount=0.5).learn().value(0) == pytest.approx(1 / 0.75)


def test_rates_and_random_times_are_read(read):
    table = read("state,action,next_state,probability,cost_rate,time,time_cv", "a,go,a,1,3,2,1")
    assert table.outcomes((0,), 0) == [(1, (0,), 0, -3, 2, 1)]


def thirds(*shares):
    return [TOP, *(f"a,go,a,{share},{reward}" for reward, share in enumerate(shares))]


def test_ninths_written_in_full_need_no_warning(read):
    assert read(*thirds(*[1 / 9] * 9)).rewards[0] == pytest.approx(4)


@pytest.mark.parametrize("share", ["0.333", "33%", "0.3334"])
def test_rounded_probabilities_are_rescaled_with_a_warning(read, share):
    with pytest.warns(SojournWarning, match="m.csv, lines 2-4: .* rescaled") as caught:
        assert read(*thirds(share, share, share)).rewards[0] == pytest.approx(1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("shares", [(0.5, 0.4), (0.99,), (0.501, 0.489), (0.3, 0.3, 0.3)])
def test_a_sum_that_rounding_does_not_explain_is_an_error(read, shares):
    with pytest.raises(SojournError, match=r'state "a", action "go" sum to 0.99?, not 1'):
        read(*thirds(*shares))


@pytest.mark.parametrize(
    ("rewards", "options", "expected"),
    [
        (["1.234", "0,5"], {}, [1234, 0.5]),
        (["1.234", "0.5"], {}, [1.234, 0.5]),
        (["1,234", "2.000.000"], {}, [1.234, 2e6]),
        (["1,234", "5"], {"decimal": "."}, [1234, 5]),
        (["1,234", "5"], {"decimal": ","}, [1.234, 5]),
        (["\u22125", "($1.50)"], {}, [-5, -1.5]),
    ],
)
def test_a_doubtful_mark_is_settled_by_the_file_or_the_option(read, rewards, options, expected):
    rows = [f"a;{action};a;1;{reward}" for action, reward in enumerate(rewards)]
    assert read(TOP.replace(",", ";"), *rows, **options).rewards.tolist() == expected


ERRORS = [
    ("", "found no header"),
    (TOP, "line 1: there are no rows"),
    ("state,action,then,probability,reward\na,b,a,1,0", "line 1: the header lacks next_state"),
    ("state,action,next_state,probability\na,b,a,1", r"lacks reward \(or cost\)"),
    (TOP + ",cost\na,b,a,1,0,0", "both a reward and a cost"),
    (TOP + ",Reward\na,b,a,1,0,0", "two reward columns"),
    (TOP + "\n\na,b,a,one,0", 'line 3: the probability "one" is not a finite number'),
    *[
        (f"{TOP}\na,b,a,1,{text}", "line 2: the reward .* not a finite number")
        for text in ("nan", "-inf", "1e999", "1/0", "1_0", "1.2.3", "--1", "1 1/2")
    ],
    (TOP + "\na,b,a,1,", "line 2: the reward is empty"),
    (TOP + "\na,b,a,1", "line 2: the reward is empty"),
    (TOP + "\na,b,a,0.5,0\n,b,a,0.5,0", "line 3: the state is empty"),
    (TOP + ",time\na,b,a,0.5,0,2\na,b,a,0.5,0,", "line 3: the time is empty"),
    (TOP + ",time\na,b,a,1,0,0", "line 2: .* takes no time"),
    (TOP + ",time\na,b,a,1,0,-1", "line 2: .* negative time"),
    (TOP + "\na,b,a,100,0", "line 2: .* above 1. For a percentage"),
    (TOP + "\na,b,a,1,0\na,b,a,1,0", "lines 2-3: .* sum to 2"),
    (TOP + "\na,b,a,1,2,5", "line 2: there are 6 cells"),
    (TOP + '\na,b,a,1,"1,234"', "line 2: .* ambiguous"),
    (TOP.replace(",", ";") + "\na;b;a;1;1.234", "line 2: .* ambiguous"),
    (TOP + ',note\na,b,a,1,0,"open\na,c,a,1,5,', "line 2: the quotes are wrong"),
    (TOP + "\nworn,b,Worn,1,0", 'line 2: .* "Worn" has no rows.* Did you mean "worn"'),
    (TOP + ",start\na,b,c,1,0,x\nc,b,a,1,0,x", "lines 2-3: start sums to 2"),
    (TOP + ",sojourn_format\na,b,a,1,0,2", "Upgrade Sojourn"),
    (TOP.encode() + b"\na,b,a,1,0\n\x81,b,a,1,0", "line 3: this is not utf-8"),
    (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
    (workbook(a=TYPED)[:2000], "not a workbook that can be read"),
    (WITH_FORMULA, "row 2: the probability is a formula with no saved value"),
    (workbook(a=[GRID[0], ["a", "b", "a", datetime.date(2026, 1, 3), 0, 1]]), "row 2: .* a date"),
    (workbook(a=TYPED, b=TYPED), 'each of the sheets "a", "b"'),
]


@pytest.mark.parametrize(("content", "message"), ERRORS, ids=[error[1] for error in ERRORS])
def test_an_error_names_the_file_the_line_and_the_cause(read, content, message):
    with pytest.raises(SojournError, match=f"^m.csv.*{message}"):
        read(content)


@pytest.mark.parametrize("heading", ["duration", "times", "reward rates"])
def test_an_ignored_column_that_looks_meant_gets_a_warning(read, heading):
    with pytest.warns(SojournWarning, match=f'"{heading}" is ignored'):
        read(f"{TOP},{heading}", "a,b,a,1,0,2")


def test_a_formula_that_xlsxwriter_saved_as_0_is_not_read_as_0(read):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        page = book.add_worksheet()
        page.write_row(0, 0, ["state", "action", "next_state", "probability", "cost"])
        page.write_row(1, 0, ["a", "go", "a", 1, "=5*3"])
        page.write_row(2, 0, ["a", "rest", "a", 1, 0])
    with pytest.raises(SojournError, match="row 2: the cost is a formula .* Open the file"):
        read(buffer.getvalue())
    resaved = repacked(buffer.getvalue(), b' fullCalcOnLoad="1"', b"")
    assert read(repacked(resaved, b"5*3</f><v>0", b"5*3</f><v>15")).rewards.tolist() == [-15, 0]
    assert read(repacked(resaved, b"5*3", b"5*0")).rewards.tolist() == [0, 0]


def test_options_choose_the_sheet_and_the_encoding(read):
    numbered = [TOP.split(","), [1.0, 2, "1", 1, 0]]
    assert labels_of(read(workbook(a=TYPED, b=numbered), sheet="b")) == (["1"], ["2"])
    polish = "\n".join(cycle("zużyty")).encode("cp1250")
    assert labels_of(read(polish, encoding="cp1250"))[0] == ["zużyty"]
    for options in ({"encoding": "hex"}, {"sheet": "a"}, {"decimal": ";"}):
        with pytest.raises(SojournError):
            read(CLEAN, **options)


def test_an_encoding_that_needs_a_byte_order_mark_is_our_error_without_one(read):
    with pytest.raises(SojournError, match="this is not utf-16 text"):
        read(CLEAN.encode("utf-16-le"), encoding="utf-16")


def test_a_missing_file_or_a_folder_is_our_error(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(SojournError, match="Cannot read"):
            TransitionTable.from_file(path)


@pytest.mark.parametrize(
    ("limit", "value", "content", "message"),
    [
        ("MAX_BYTES", 100, CLEAN, "100 bytes"),
        (
            "MAX_BYTES",
            10**5,
            repacked(workbook(a=TYPED), b"<row", b" " * 10**5 + b"<row"),
            "unpack",
        ),
        ("MAX_ROWS", 5, CLEAN * 20, "5 rows"),
        ("MAX_COLUMNS", 5, CLEAN, "5 columns"),
        ("EXCEL_ROWS", 200, repacked(workbook(a=TYPED), b'r="7"', b'r="999999999"'), "200 rows"),
        ("MAX_ROWS", 10**7, CLEAN + "," * 10**6, "line 8 has more than 100,000 characters"),
    ],
    ids=range(6),
)
def test_a_file_past_a_limit_is_refused(read, monkeypatch, limit, value, content, message):
    monkeypatch.setattr(columns, limit, value)
    with pytest.raises(TooLargeError, match=message):
        read(content)


def test_marks_and_labels_carry_across_blocks_of_rows(read):
    rows = [f"{state};go;{(state + 1) % 5000};1;1.000" for state in range(5000)]
    table = read(TOP.replace(",", ";"), *rows, "0;rest;0;1;0,5")
    assert table.rewards.sum() == 5000 * 1000 + 0.5
    assert_same_table(table, read(TOP.replace(",", ";"), "0;rest;0;1;0,5", *rows[::-1]))


_EXPORTED = (SAMPLES / "exported_v1.csv").read_bytes()
_SEEDS = [CLEAN.encode(), GERMAN.encode("utf-16"), _EXPORTED, workbook(a=TYPED)]
_CELLS = st.sampled_from(
    [*"01,;\"'()-%/.\n\r\t\0 ", "", "1e99", "1e-320", "-1", "yes", "(1, 2)", "()", "9" * 5000, "²"]
)


@st.composite
def damaged_files(draw):
    data = draw(st.sampled_from(_SEEDS))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(data)))
        patch = draw(st.binary(max_size=3) | _CELLS.map(str.encode))
        data = data[:at] + patch + data[at + draw(st.integers(0, 5)) :]
    return data


@st.composite
def damaged_cells(draw):
    text = draw(st.sampled_from([CLEAN, _EXPORTED.decode("utf-8-sig")]))
    grid = list(csv.reader(text.splitlines()))
    for _ in range(draw(st.integers(1, 3))):
        row = draw(st.sampled_from(grid))
        row[draw(st.integers(0, len(row) - 1))] = draw(_CELLS | st.sampled_from(row))
    buffer = io.StringIO()
    csv.writer(buffer).writerows(grid)
    return buffer.getvalue().encode()


@settings(
    derandomize=True,
    max_examples=800,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(data=st.one_of(st.binary(), damaged_files(), damaged_cells()))
def test_any_bytes_give_a_valid_table_or_our_error(read, data):
    try:
        with warnings.catch_warnings(action="ignore", category=SojournWarning):
            table = read(data)
    except SojournError:
        return
    assert np.allclose(table.transitions.sum(axis=1), 1) and table.transitions.min() >= 0
    assert np.isfinite(table.rewards).all() and (table.times > 0).all()
    assert set(table.pair_states) == set(range(table.n_states))
    assert table.start_distribution.sum() == pytest.approx(1)


def test_each_state_may_have_actions_of_its_own(tmp_path):
    count, lines = 10_000, ["state,action,next_state,probability,reward"]
    lines += [f"{at},go to {(at + 1) % count},{(at + 1) % count},1,{at}" for at in range(count)]
    (tmp_path / "ring.csv").write_text("\n".join(lines))
    table = TransitionTable.from_file(tmp_path / "ring.csv")
    assert table.rewards.tolist() == list(range(count))
    assert table.pair_actions.tolist() == [*range(1, count), 0]
