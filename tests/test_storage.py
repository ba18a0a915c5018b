"""Saved files and pickles give back what was stored, and bad files are refused by name."""

import copy
import io
import json
import os
import pickle
import pickletools
import re
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov as jc
from jaxcov.kernels import Exponential, Radial, Warped

RELEASED = Path(__file__).parent / "released" / "c4a2f40"
X = np.linspace(0, 3, 7)


class Cauchy(Radial):
    def correlation(self, r):
        return 1 / (1 + r**2)


class Line(eqx.Module):
    slope: float

    def __call__(self, x):
        return self.slope * x


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result"


def released(name):
    return pickle.loads((RELEASED / f"{name}.pickle").read_bytes())


def reloaded(path, obj, like=None):
    jc.save(path, obj)
    return jc.load(path, like)


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    arrays["manifest"] = np.array(change(arrays["manifest"].item()))
    with open(path, "wb") as file:
        np.savez(file, **arrays)


@pytest.mark.parametrize("name", ["fit_dense", "fit_vecchia", "fit_whittle"])
def test_a_fit_comes_back_whole_from_a_file_and_a_pickle(path, name):
    fit = released(name)
    for again in (reloaded(path, fit), pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert eqx.tree_equal(again.model, fit.model)
        assert (again.params, again.message, again.optima) == (fit.params, fit.message, fit.optima)
        assert_array_equal(again.y, fit.y)
        assert eqx.tree_equal(again._curvature, fit._curvature)
    assert os.listdir(path.parent) == [path.name]


def test_a_pickled_posterior_names_nothing_of_jax_or_numpyro():
    text = io.StringIO()
    pickletools.dis(pickle.dumps(released("posterior"), protocol=2), text)
    modules = {name.split(".")[0] for name in re.findall(r"GLOBAL +'(\S+)", text.getvalue())}
    assert modules <= {"jaxcov", "numpy", "__builtin__", "_codecs"}


@pytest.mark.usefixtures("standard_promotion")
def test_a_loaded_posterior_can_run_on_and_still_go_to_arviz(path):
    pytest.importorskip("arviz")
    before = released("posterior")
    post = reloaded(path, before)
    assert repr(post) == repr(before)
    post.mcmc.progress_bar, post.mcmc.post_warmup_state = False, post.mcmc.last_state
    post.mcmc.run(jax.random.key(0))
    assert not np.array_equal(post.mcmc.get_samples()["noise"], post.samples["noise"])
    for each in (post, reloaded(path, post)):
        data = each.to_arviz(log_likelihood=False)
        assert_array_equal(np.ravel(data.posterior["noise"]), before.samples["noise"])
        assert_array_equal(
            data.sample_stats["energy"], before.mcmc.get_extra_fields(True)["energy"]
        )


@pytest.mark.parametrize(
    "prior",
    [
        dist.Uniform(0.5, 2.0),
        dist.HalfCauchy(2.0).expand((2,)).to_event(),
        dist.TruncatedNormal(1.0, 2.0, low=0.1),
        dist.InverseGamma(2.0, 3.0),
        dist.MultivariateNormal(np.zeros(2), np.eye(2) + 1),
        dist.ImproperUniform(dist.constraints.positive, (), ()),
        dist.ImproperUniform(dist.constraints.interval(0.0, 3.0), (), ()),
        dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), dist.Gamma(np.ones(2))),
        jc.pc_prior((0.1, 0.05), (3.0, 0.01), 2)["lengthscale"],
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_numpyros_priors_need_no_like(path, prior):
    post = jc.Posterior(None, X, {"nu": prior}, {}, {}, {}, (), None)
    again = reloaded(path, post).priors["nu"]
    assert type(again) is type(prior)
    assert eqx.tree_equal(*(list(map(np.asarray, jax.tree.leaves(p))) for p in (again, prior)))


plain = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.complex_numbers()


@given(st.recursive(plain, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(st.text(), x)))
def test_plain_values_come_back_as_they_were(tmp_path_factory, value):
    assert repr(reloaded(tmp_path_factory.getbasetemp() / "plain", value)) == repr(value)


def test_own_classes_and_functions_come_from_like_and_parameters_from_the_file(path):
    def build(size, warp=jnp.log1p):
        network = eqx.nn.MLP(1, 1, 3, 1, key=jax.random.key(int(size)))
        kernel = Warped(Cauchy(variance=size), lambda x: warp(x)) + Warped(Exponential(), network)
        return jc.GaussianProcess(kernel, X, noise=0.1 * size, mean=Line(size))

    gp = build(2.0)
    again = reloaded(path, gp, like=build(1.0))
    assert_allclose(again.kernel(X), gp.kernel(X))
    assert (again.noise, again.mean_function.slope) == (0.2, 2.0)
    with pytest.raises(ValueError, match=r"result: it needs your own .*'Cauchy'.*like="):
        jc.load(path)
    with pytest.warns(UserWarning, match="other values than those with which"):
        jc.load(path, like=build(1.0, jnp.exp))
    assert pickle.loads(pickle.dumps(Cauchy(variance=2.0))) == Cauchy(variance=2.0)


def test_a_mesh_is_dropped(path):
    mesh = jax.make_mesh((1,), ("sites",))
    gp = jc.GaussianProcess(Exponential(), X, solver=jc.solvers.Vecchia(X, 2, mesh=mesh))
    assert reloaded(path, gp).solver.mesh is None
    assert pickle.loads(pickle.dumps(gp)).solver.mesh is None
    assert copy.deepcopy(gp.kernel) == gp.kernel
    assert gp.solver.mesh is not None


def test_an_interrupted_save_leaves_the_earlier_file_whole(path, monkeypatch):
    def interrupted(file, **arrays):
        file.write(b"PK")
        raise KeyboardInterrupt

    jc.save(path, Exponential())
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jc.save(path, Exponential(variance=2.0))
    assert jc.load(path) == Exponential()
    assert os.listdir(path.parent) == [path.name]


def test_a_file_cut_or_changed_anywhere_is_refused_or_unharmed(path):
    kernel = Exponential(variance=2.0, lengthscale=[3.0, 4.0])
    jc.save(path, kernel)
    whole = path.read_bytes()
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match=r"Cannot load .*result: "):
            jc.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            found = jc.load(path)
        except ValueError:
            continue
        assert found == kernel


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 999', "newer release, with format version 999"),
        ('"format": "jaxcov"', '"format": "other"', "not written by jaxcov"),
        ("jaxcov.kernels.families.classical.Exponential", "this.Zen", "does not know"),
        ('"variance"', '"evaluate"', "field 'evaluate', which Exponential lacks"),
    ],
)
def test_a_newer_or_foreign_manifest_is_refused_without_importing(path, old, new, cause):
    jc.save(path, Exponential())
    rewrite(path, lambda text: text.replace(old, new))
    with pytest.raises(ValueError, match=f"result: .*{cause}"):
        jc.load(path)
    assert "this" not in sys.modules


def test_other_files_and_oversized_arrays_are_refused(path):
    with open(path, "wb") as file:
        np.savez(file, x=X)
    with pytest.raises(ValueError, match="has no manifest"):
        jc.load(path)
    with open(path, "wb") as file:
        np.savez(file, manifest=np.array([Exponential()], object))
    with pytest.raises(ValueError, match="Object arrays cannot be loaded"):
        jc.load(path)
    jc.save(path, Exponential())
    with zipfile.ZipFile(path, "a") as archive, archive.open("2.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="result: it needs about 800,000 GB"):
        jc.load(path)


def test_only_a_float64_file_warns_in_float32_mode(path, recwarn):
    jc.save(path, Exponential())
    with np.load(path) as archive:
        assert json.loads(archive["manifest"].item())["float64"]
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="result was saved in float64"):
            jc.load(path)
        reloaded(path, Exponential())
    assert not recwarn


def test_what_cannot_be_saved_is_refused_and_writes_nothing(path):
    with pytest.raises(TypeError, match=r"obj must be a kernel.*got Conditioned"):
        jc.save(path, {"given": released("conditioned")[0]})
    with pytest.raises(TypeError, match="path must be the name of a file, and comes first"):
        jc.save(Exponential(), path)
    with pytest.raises(TypeError, match="traced value"):
        jax.grad(lambda x: jc.save(path, Exponential(variance=x)))(1.0)
    assert not os.listdir(path.parent)
