"""Three real processes with 1, 2 and 1 devices. They start once, and `worker` has the cases."""

import json

import numpy as np
import pytest

import jaxmttkrp as jm
from tests.distributed.support import finished, free_address, started
from tests.distributed.worker import X
from tests.support import assert_close


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    rows = np.column_stack([X.coords, X.values])
    np.savetxt(folder / "zero-based.tns", rows, "%d")
    (folder / "bad.tns").write_text((folder / "zero-based.tns").read_text() + "1 2 x 4\n")
    jm.save(folder / "x.sptensor", X)
    (folder / "short.sptensor").write_text((folder / "x.sptensor").read_text() + "1 1 2 1\n")
    # The last part has no index 0, and alone would be read as one-based.
    inner = (X.coords > 0).all(axis=1)
    for number, part in enumerate([rows[:0], rows[~inner], rows[inner]]):
        np.savetxt(folder / f"part{number}.tns", part, "%d")
    for number in (0, 2):
        np.savetxt(folder / f"missing{number}.tns", rows, "%d")
    return folder


@pytest.fixture(scope="module")
def outcomes(folder):
    """Per case, what each process got."""
    address = free_address()
    commands = [["-m", "tests.distributed.worker", address, me] for me in range(3)]
    with started(commands, [folder] * 3, folder) as processes:
        for _, errors, status in map(finished, processes):
            assert status == 0, errors
    each = [json.loads((folder / f"outcomes{me}.json").read_text()) for me in range(3)]
    return {name: [own[name] for own in each] for name in each[0]}


def test_unequal_parts_become_equal_ranges_of_their_sum_in_full_precision(outcomes):
    shards = [shard for own in outcomes["unequal"] for shard in own]
    assert [coords for coords, _, _ in shards] == X.coords.reshape(4, -1, 3).tolist()
    assert [values for _, values, _ in shards] == (X.values + 2.0**-40).reshape(4, -1).tolist()
    assert {tuple(shape) for _, _, shape in shards} == {X.shape}


def test_shared_coordinates_are_reported_once(outcomes):
    (warning,), *others = outcomes["unequal warnings"]
    assert warning.startswith("20 of the parts' 620 nonzeros repeat a coordinate")
    assert others == [[], []]


def test_processes_may_outnumber_the_nonzeros(outcomes):
    shards = [shard for own in outcomes["one nonzero"] for shard in own]
    assert shards == [[[[2, 0]], [1], [3, 1]], *[[[], [], [3, 1]]] * 3]


@pytest.mark.parametrize("case", ["ranges", "ranges with a header", "files"])
def test_parts_agree_on_the_base_and_the_shape(outcomes, case):
    coords, values, shapes = zip(*outcomes[case], strict=True)
    assert max(map(len, values)) < X.nnz == sum(map(len, values))
    assert set(map(tuple, shapes)) == {X.shape}
    whole = jm.SparseTensor([row for own in coords for row in own], np.concatenate(values))
    np.testing.assert_array_equal(whole.coords, X.coords)
    np.testing.assert_array_equal(whole.values, X.values)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("short count", "declares 600 nonzeros, but the file holds 601"),
        ("bad line", "bad.tns, line 601"),
        ("missing file", "missing1.tns"),
        ("different files", "the same file size"),
        ("no nonzeros", "the tensor has no nonzeros"),
        ("orders", "orders [2, 3]"),
        ("not a tensor", "expected a tensor"),
        ("formats", "the same format"),
        ("variable", "variable_values needs the whole tensor"),
        ("labels", "different labels in mode 0"),
        ("names", "different mode names"),
        ("keys", "the same start (init and key)"),
        ("failing callback", "no more"),
        ("interrupt", "Interrupted: stopped after 128 sweeps"),
    ],
)
def test_every_process_stops_and_knows_why(outcomes, case, cause):
    assert all(cause in outcome for outcome in outcomes[case]), outcomes[case]


def test_an_error_names_the_process_that_had_it(outcomes):
    assert outcomes["missing file"][0].startswith("ValueError: process 1 failed")
    assert outcomes["missing file"][1].startswith("FileNotFoundError")


def test_the_fit_is_that_of_one_device(outcomes):
    expected = jm.cp_als(jm.build_schedule(X, backend="numpy"), 3, max_iters=4, tol=0)
    for fits in outcomes["fit"]:
        assert_close(fits, expected.fits, 1e-4)


def test_only_the_first_process_needs_the_checkpoint(outcomes, folder):
    assert outcomes["resumed"] == [[fits, [3, 4]] for fits in outcomes["fit"]]
    assert [path.name for path in folder.glob("run*")] == ["run0.npz"]


def test_a_lone_process_loads_everything(folder):
    np.testing.assert_array_equal(jm.load_part(folder / "zero-based.tns").coords, X.coords)
