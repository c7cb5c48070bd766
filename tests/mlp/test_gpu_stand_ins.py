"""What a GPU, or the user's own settings of a framework, would do to a run."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

import apfos
from apfos.conformance.arrays import problem_on
from apfos_core.support.process_setting import ProcessSetting
from networks import FRAMEWORKS, small, train

BRIEF = {"precision": "float32", "max_iterations": 3}
# More bytes than a process can address, so that the refusal is real and costs nothing.
TOO_MANY = 2**55


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def tf():
    from apfos_tensorflow.backend import tf

    return tf


def on(backend, **solver):
    return apfos.example("straight").updated({"solver": {"backend": backend, **solver}})


def seen_in_training(backend, look):
    seen = set()
    apfos.solve(small(backend=backend, **BRIEF), progress=lambda _: seen.add(look()))
    return seen


def failing(error):
    def progress(_):
        raise error

    return progress


@pytest.mark.torch
@pytest.mark.parametrize(("usable", "listed"), [(False, []), (True, ["cuda:0", "cuda:1"])])
def test_torch_lists_only_gpus_that_it_can_use(usable, listed, torch, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: usable)
    assert apfos.backends()["torch"]["devices"] == [*listed, "cpu"]


@pytest.mark.torch
@pytest.mark.parametrize("setting", ["device", "autocast", "inference_mode", "no_grad"])
def test_the_users_torch_settings_change_nothing(setting, torch):
    def figures():
        trained = train(backend="torch", device="cpu", **BRIEF)
        return [*trained.history["loss"], apfos.solve(on("torch", device="cpu"))([0.3, 0.4])]

    expected, arguments = figures(), {"device": ["meta"], "autocast": ["cpu"]}.get(setting, [])
    with getattr(torch, setting)(*arguments):
        assert figures() == expected


@pytest.mark.torch
@pytest.mark.parametrize("basis", ["aligned", "modes", "global", "patches"])
def test_each_engine_solves_and_differentiates_on_tensors_that_numpy_cannot_read(
    basis, torch, monkeypatch
):
    """A GPU's tensors are like that. The conductivity is not constant, so LU is tried too."""
    from apfos_torch.backend import TorchBackend

    settings = {"equation.conductivity": "k + 0.1*phi^2", "equation.source": "1 + x"}
    problem = problem_on(basis).updated(
        settings | {"parameters.k": 1, "solver.backend": "torch", "solver.tolerance": 1e-2}
    )
    points = np.random.default_rng(0).random((5, len(problem.domain.coordinates)))

    def figures():
        phi, k = apfos.differentiable(problem, points), torch.ones((), requires_grad=True)
        total = phi(k=k).sum()
        return total.item(), torch.autograd.grad(total, k)[0].item()

    expected, fetched = figures(), []
    monkeypatch.delattr(TorchBackend, "without_gradients")
    monkeypatch.setattr(TorchBackend, "to_numpy", lambda _, x: fetched.append(1) or x.numpy())
    monkeypatch.setattr(torch.Tensor, "__array__", lambda *_, **__: pytest.fail("a hidden copy"))
    assert figures() == pytest.approx(expected, rel=1e-5)
    assert fetched


@pytest.mark.torch
def test_the_users_callables_keep_their_no_grad(torch):
    with torch.no_grad():
        assert seen_in_training("torch", torch.is_grad_enabled) == {False}


@contextmanager
def tf32_in(torch, for_all):
    if for_all:
        torch.set_float32_matmul_precision("high")
    else:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.torch
@pytest.mark.parametrize("for_all", [True, False])
def test_torch_trains_without_tf32_and_gives_it_back(for_all, torch):
    products = torch.backends.cuda.matmul
    with tf32_in(torch, for_all):
        assert seen_in_training("torch", lambda: products.fp32_precision) == {"ieee"}
        assert products.fp32_precision == "tf32"
        assert not for_all or torch.get_float32_matmul_precision() == "high"


@pytest.mark.torch
def test_a_torch_from_before_the_separate_switches_trains_without_tf32(torch, monkeypatch):
    monkeypatch.setattr("apfos_torch.settings._product_switches", list)
    with tf32_in(torch, for_all=True):
        assert seen_in_training("torch", torch.get_float32_matmul_precision) == {"highest"}
        assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.torch
def test_a_torch_built_for_another_numpy_is_refused(torch, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "numpy", failing(RuntimeError("Numpy is not available")))
    with pytest.raises(apfos.InputError, match=r'Numpy is not available.*pip install "torch>='):
        apfos.solve(on("torch"))


def test_a_setting_is_held_until_the_last_of_two_overlapping_runs_ends():
    events = []

    @contextmanager
    def override():
        events.append("set")
        yield
        events.append("restored")

    setting, first = ProcessSetting(override), ExitStack()
    first.enter_context(setting.held())
    with setting.held():
        first.close()
        assert events == ["set"]
    assert events == ["set", "restored"]


@pytest.mark.tensorflow
def test_tensorflow_trains_without_tf32_and_gives_it_back(tf):
    enabled = tf.config.experimental.tensor_float_32_execution_enabled
    assert seen_in_training("tensorflow", enabled) == {False}
    assert enabled()


@pytest.mark.tensorflow
@pytest.mark.parametrize(
    ("visible", "parts", "count"), [([], None, 0), ([1], None, 1), ([0, 1], ["half"] * 2, 4)]
)
def test_tensorflow_lists_the_gpus_that_it_will_address(visible, parts, count, tf, monkeypatch):
    present = [tf.config.PhysicalDevice(f"/physical_device:GPU:{each}", "GPU") for each in (0, 1)]
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda _: present)
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda _: [present[i] for i in visible])
    monkeypatch.setattr(tf.config, "get_logical_device_configuration", lambda _: parts)
    expected = [f"cuda:{index}" for index in range(count)]
    assert apfos.backends()["tensorflow"]["devices"] == [*expected, "cpu"]


@pytest.mark.tensorflow
def test_tensorflow_without_a_gpu_names_its_cuda_extra(tf, monkeypatch):
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda _: [])
    with pytest.raises(apfos.InputError, match=r'pip install "tensorflow\[and-cuda\]"'):
        apfos.solve(on("tensorflow", device="gpu"))


@pytest.mark.tensorflow
@pytest.mark.parametrize("wish", [None, "false"])
def test_tensorflow_takes_memory_as_it_needs_it_unless_told_otherwise(wish, tmp_path):
    name = "TF_FORCE_GPU_ALLOW_GROWTH"
    variables = {key: value for key, value in {**os.environ, name: wish}.items() if value}
    # TensorFlow takes seconds to import, so a stand-in shows what it would find at that moment.
    (tmp_path / "tensorflow.py").write_text(f"import os; print(os.environ['{name}']); exit()")
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import apfos_tensorflow.backend"
    printed = subprocess.check_output([sys.executable, "-c", code], env=variables, text=True)
    assert printed.strip() == (wish or "true")


@pytest.mark.parametrize("name", ["numpy", *FRAMEWORKS])
def test_a_refused_allocation_names_the_mend(name):
    def allocate(_):
        sys.modules[name].ones([TOO_MANY])

    with pytest.raises(apfos.InputError, match=r"ran out of memory.*solver\.max_memory_gb"):
        apfos.solve(on(name, device="cpu"), progress=allocate)


@pytest.mark.torch
@pytest.mark.parametrize(
    "text",
    [
        "CUDA out of memory. Tried to allocate 2.00 GiB",
        "CUDA error: out of memory",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
    ],
)
def test_a_full_gpu_in_torch_names_the_mend(text, torch):
    from apfos_torch.backend import TorchBackend

    kind = torch.cuda.OutOfMemoryError if "Tried" in text else RuntimeError
    expected = pytest.raises(apfos.InputError, match=r'cuda:1 ran out of memory.*device = "cpu"')
    with expected, TorchBackend("cuda:1").on_device():
        raise kind(text)


@pytest.mark.tensorflow
def test_a_failed_copy_in_tensorflow_is_a_want_of_memory(tf):
    error = tf.errors.InternalError(None, None, "Failed copying: Dst tensor is not initialized.")
    with pytest.raises(apfos.InputError, match="ran out of memory"):
        apfos.solve(on("tensorflow"), progress=failing(error))


@pytest.mark.parametrize("name", ["numpy", *FRAMEWORKS])
def test_no_other_error_passes_for_a_want_of_memory(name):
    with pytest.raises(RuntimeError, match="shapes differ"):
        apfos.solve(on(name), progress=failing(RuntimeError("shapes differ")))
