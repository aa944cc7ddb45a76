import io
import pickle
import re
import zipfile

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from sojourn.envs import SojournError, SojournWarning, TooLargeError, TransitionTable
from sojourn.envs.files import columns

_GENERATOR = np.random.default_rng(0)
MOVES = _GENERATOR.dirichlet(np.ones(3), (3, 2))  # [s, a, s']
PAID = _GENERATOR.normal(size=MOVES.shape)
MEANS, START = (MOVES * PAID).sum(axis=2), np.array([0.5, 0, 0.5])
SQUARE = _GENERATOR.dirichlet(np.ones(3), (3, 3))
ROWS = sparse.csr_array(MOVES.reshape(6, 3))
PAIRS = {"states": np.repeat(range(3), 2), "actions": np.tile(range(2), 3), "R": MEANS.ravel()}


def npz(**arrays):
    np.savez_compressed(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def mat(**arrays):
    savemat(buffer := io.BytesIO(), arrays, do_compression=True)
    return buffer.getvalue()


def cell_array(layers):
    cells = np.empty(len(layers), object)
    cells[:] = [sparse.csc_matrix(layer) for layer in layers]
    return cells


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "m.dat").write_bytes(data)
        return TransitionTable.from_file(tmp_path / "m.dat", **options)

    return read


FILES = {
    "npz": npz(P=MOVES, R=PAID, mu=START, gamma=0.9),
    "mat": mat(transitions=MOVES, rewards=PAID, initial_distribution=START, note="by hand"),
    "MATLAB's order": mat(P=MOVES.transpose(0, 2, 1), R=MEANS, p0=START[:, None]),
    "cell arrays": mat(
        P=cell_array(MOVES.swapaxes(0, 1)), R=cell_array(PAID.swapaxes(0, 1)), mu=START
    ),
    "struct": mat(mdp={"T": MOVES.swapaxes(0, 1), "R": MEANS, "start": START}),
    "costs": npz(P=MOVES, C=-MEANS, start=START),
    "pairs": mat(Q=ROWS, start=START, **PAIRS),
    "CSR": npz(data=ROWS.data, indices=ROWS.indices, indptr=ROWS.indptr, start=START, **PAIRS),
}


@pytest.mark.parametrize("form", FILES)
def test_an_array_file_gives_its_table(read, form):
    table = read(FILES[form])
    assert np.allclose(table.transitions.toarray(), MOVES.reshape(6, 3))
    assert np.allclose(table.rewards, MEANS.ravel())
    assert table.start_distribution.tolist() == START.tolist()
    assert (table.name, table.costs) == ("m.dat", form == "costs")


def test_rewards_may_be_in_a_second_array_file(tmp_path):
    np.save(tmp_path / "P.npy", MOVES)
    np.save(tmp_path / "R.npy", MEANS)
    table = TransitionTable.from_file(tmp_path / "P.npy", rewards="R.npy", start="2")
    assert np.allclose(table.rewards, MEANS.ravel()) and table.start == (2,)


def test_as_many_states_as_actions_need_their_order_named(read):
    data = npz(P=SQUARE, R=np.zeros(3))
    with pytest.raises(SojournError, match=r'order="action-first" .* or order="state-first"'):
        read(data)
    for table in (read(data, order="state-first"), read(mat(P=SQUARE.swapaxes(1, 2), R=[0, 0, 0]))):
        assert np.allclose(table.transitions.toarray(), SQUARE.reshape(9, 3))


def test_unknown_names_are_listed_with_the_argument_that_settles_them(read):
    data = npz(arr_0=PAID, arr_1=MOVES)
    with pytest.raises(SojournError, match=r"holds arr_0 \(3, 2, 3\), arr_1") as caught:
        read(data)
    table = read(data, columns=re.findall('columns="(.*?)"', str(caught.value))[0])
    assert np.allclose(table.rewards, MEANS.ravel())


def test_an_array_that_is_not_read_gets_a_warning(read):
    data = npz(P=MOVES, R=MEANS, T=np.full((3, 2), 2.0))
    with pytest.warns(SojournWarning, match="T will be ignored"):
        read(data)
    assert read(data, columns={"T": "times"}).times == pytest.approx(2)


def test_a_start_from_matlab_is_not_taken_to_count_from_either_end(read):
    data = mat(P=MOVES, R=MEANS, s0=1)
    with pytest.raises(SojournError, match="Pass start=0 if it counts from 1"):
        read(data)
    assert read(data, start=0).start == (0,) and read(npz(P=MOVES, R=MEANS, s0=1)).start == (1,)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("A pickle was loaded.",)


@pytest.mark.parametrize(
    "data", [npz(P=np.array([Trap()]), R=MEANS), pickle.dumps(Trap())], ids=["npz", "pickle"]
)
def test_a_pickle_is_never_loaded(read, data):
    with pytest.raises(SojournError, match="pickle.* could run code"):
        read(data)


def claiming(shape):
    """An archive of a few bytes, whose header claims an array of this shape."""
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    with (
        zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive,
        archive.open("P.npy", "w") as part,
    ):
        np.lib.format.write_array_header_1_0(part, header)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        npz(P=np.zeros(10**5)),
        npz(P=np.zeros(5 * 10**4, bool)),
        mat(P=np.zeros(10**5)),
        mat(P=cell_array([np.ones((200, 200))])),
        claiming((10**6,) * 3),
    ],
    ids=range(5),
)
def test_a_small_file_that_unpacks_past_the_limit_is_refused(read, monkeypatch, data):
    monkeypatch.setattr(columns, "MAX_BYTES", 10**5)
    with pytest.raises(TooLargeError, match="when unpacked"):
        read(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"MATLAB 7.3 MAT-file", "save -v7"),
        (FILES["mat"][:200], "not an array file that can be read"),
        (claiming((3, 2, 3)), "not an array file that can be read"),
        (npz(P=MOVES, R=MEANS, C=MEANS), 'columns="C:-"'),
        (npz(P=MOVES, T=MOVES, R=MEANS), "could be P or T"),
        (npz(P=MOVES), "none is named rewards"),
        (npz(P=MOVES / 2, R=MEANS), "sum to 0.5"),
        (npz(data=[1.0], indices=[-5], indptr=[0, 1], **PAIRS), "no CSR matrix"),
    ],
    ids=range(8),
)
def test_a_faulty_array_file_is_refused_with_its_cause(read, data, message):
    with pytest.raises(SojournError, match=f"^m.dat.*{message}"):
        read(data)


@pytest.mark.parametrize(("mu", "start"), [(2.0, (0,)), (0.8, (0,)), ([0, 0, 1], (2,))])
def test_a_rate_called_mu_is_not_the_start(tmp_path, mu, start):
    np.savez(tmp_path / "queue.npz", P=np.eye(3)[None], R=np.ones((3, 1)), mu=mu)
    assert TransitionTable.from_file(tmp_path / "queue.npz").start == start
