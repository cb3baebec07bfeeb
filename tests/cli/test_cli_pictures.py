"""`bkjax solve` with `--shape`, `--tv`, `--wavelet` and `--weight`."""

import json

import numpy as np
import pytest
import pywt
import scipy.io
from numpy.testing import assert_allclose
from skimage.restoration import denoise_tv_chambolle

from bkjax import plot
from bkjax._src.cli.main import main

TRUTH = np.kron([[0.0, 1.0], [2.0, 0.5]], np.ones((4, 6)))
NOISY = TRUTH + 0.1 * np.random.default_rng(0).standard_normal(TRUTH.shape)


@pytest.fixture
def run(tmp_path, capsys):
    def call(flags, name="problem.npz"):
        path, A = tmp_path / name, np.eye(NOISY.size)
        if not name.endswith(".npz"):
            scipy.io.savemat(path, {"A": A, "y": NOISY.ravel("F")}, appendmat=False)
        else:
            np.savez(path, A=A, y=NOISY.ravel())
        code = main(["solve", str(path), "--linear", "--json", *flags.split()])
        return code, json.loads(capsys.readouterr().out)

    return call


def test_a_malformed_shape_is_reported_as_json(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", "problem.npz", "--shape", "8by12", "--json"])
    assert "--shape" in json.loads(capsys.readouterr().out)["message"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["problem.mat", "problem.hdf5"])
def test_a_matlab_file_holds_its_picture_column_by_column(run, name):
    code, report = run("--shape 8x12 --tv --weight 0.2", name)
    assert code == 2 and "--order" in report["message"]
    code, report = run("--shape 8x12 --order columns --tv --weight 0.2", name)
    assert (code, report["weight"]) == (0, 0.2)
    assert_allclose(report["x"], denoise_tv_chambolle(NOISY, 0.2, 0, 5000), atol=2e-3)


@pytest.mark.slow
def test_without_a_weight_one_is_chosen_and_the_picture_is_drawn(run, tmp_path, monkeypatch):
    drawn, image = [], plot.image
    monkeypatch.setattr(plot, "image", lambda x, ax: drawn.append(image(x, ax=ax)))
    code, report = run(f"--shape 8,12 --tv --nonnegative --plot {tmp_path}/x.png")
    assert code == 0 and np.min(report["x"]) >= 0
    assert np.linalg.norm(report["x"] - TRUTH) < 0.8 * np.linalg.norm(NOISY - TRUTH)
    assert_allclose(drawn[0].images[0].get_array(), report["x"])


@pytest.mark.slow
def test_wavelets(run):
    coarse, *details = pywt.wavedec(NOISY.ravel(), "db4", "periodization")
    shrunk = [coarse, *(pywt.threshold(detail, 0.2) for detail in details)]
    expected = pywt.waverec(shrunk, "db4", "periodization")
    assert_allclose(run("--wavelet --weight 0.2")[1]["x"], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--shape 8x11", "88 entries, but the problem has 96"),
        ("--tv --wavelet", "pass one of them"),
        ("--wavelet --nonnegative", "cannot keep x >= 0"),
        ("--weight -1", "--weight must be finite and not negative"),
        ("--weight 1 --method abnbk-a", "--weight needs the default method"),
        ("--tv --max-nonzeros 3", "--max-nonzeros goes with none"),
    ],
)
def test_refusals(run, flags, message):
    code, report = run(flags)
    assert code == 2 and message in report["message"]
