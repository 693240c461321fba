"""What can be checked of the GPU path without a GPU.

A tensor subclass stands for another device: it says that it is on `meta`, keeps its values on the CPU, and refuses to
meet a CPU tensor or NumPy as CUDA's tensors do. Meta tensors themselves hold no values, and every solver reads some.
"""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from mibci.config.compose import load_settings
from mibci.config.recipe import make_recipe
from mibci.data.blocks import WindowIndex
from mibci.data.cleaning import fit_cleaning
from mibci.decoding.pipeline import Pipeline
from mibci.evaluation.protocols import Protocols
from mibci.evaluation.transfer import evaluate
from mibci.export.torchscript import compile_decoder
from mibci.training.choose import make_method
from mibci.training.module import DecoderModule
from tests.helpers import MODELS, loaded, on_files
from tests.test_contract import QUICK

OTHER, CPU = torch.device("meta"), torch.device("cpu")
FEW = ["data.calibration=run-1.fif", "data.online=run-3.fif", "evaluation.folds=2", "evaluation.conditions=[online]"]
aten = torch.ops.aten


class Elsewhere(torch.Tensor):
    @staticmethod
    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        self = torch.Tensor._make_wrapper_subclass(cls, inner.shape, device=OTHER, **layout)
        self.inner = inner
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def tolist(self):
        return self.inner.tolist()


def dispatch(func, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    away = any(isinstance(tensor, Elsewhere) for tensor in tensors)
    indexing = func.overloadpacket in (aten.index, aten.index_put_, aten.index_put) and isinstance(args[0], Elsewhere)
    if away and not indexing and func is not aten.copy_.default:
        assert all(isinstance(tensor, Elsewhere) or not tensor.dim() for tensor in tensors), f"{func} mixes devices"
    if kwargs.get("device") is not None:
        away, kwargs = kwargs["device"] == OTHER, {**kwargs, "device": CPU}
    inner, keywords = tree_map(lambda leaf: leaf.inner if isinstance(leaf, Elsewhere) else leaf, (args, kwargs))
    result = func(*inner, **keywords)
    if func._schema.is_mutable and args and result is inner[0]:
        return args[0]
    return tree_map(lambda leaf: Elsewhere(leaf) if away and isinstance(leaf, torch.Tensor) else leaf, result)


class SecondDevice(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Constructors(torch.overrides.TorchFunctionMode):
    """These build their tensor below the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == OTHER:
            return func(*args, **{**kwargs, "device": None}).to(OTHER)
        if func is torch.Tensor.new_tensor and isinstance(args[0], Elsewhere):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(OTHER)
        if func is torch.Tensor.__getitem__:
            places = args[1] if isinstance(args[1], tuple) else (args[1],)
            args = (args[0], tuple(torch.tensor(at) if isinstance(at, list) else at for at in places))
        return func(*args, **kwargs)


def test_the_stand_in_refuses_what_cuda_would():
    with SecondDevice():
        with pytest.raises(AssertionError, match="mixes devices"):
            torch.ones(2).to(OTHER) + torch.ones(2)
        with pytest.raises((TypeError, RuntimeError)):
            torch.ones(2).to(OTHER).numpy()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_stays_on_its_device_and_exports_to_the_cpu(name, study):
    words = [f"model={name}", *QUICK.get(name, []), *on_files(study), *FEW]
    settings, subject = load_settings(words), loaded(*words)
    pipeline = Pipeline(make_recipe(settings, subject))
    fit_cleaning(pipeline, subject)
    method = make_method(pipeline, settings.seed)
    with SecondDevice(), Constructors():
        DecoderModule(method).to(OTHER)
        if method.iterative:  # Lightning knows no such device, so this takes its steps
            method.begin(subject.calibration)
            labels, trials = WindowIndex.of(subject.calibration).tensors(OTHER)
            with torch.no_grad(), method.training_batch(labels, trials):
                windows, labels = method.augmentation(method.examples(subject.calibration), labels)
                assert (method.loss(method.logits(windows), labels) + method.penalty()).device == OTHER
            method.finish()
        else:
            method.calibrate(subject.calibration)
        protocols = Protocols(method, subject.calibration, subject.online, settings.evaluation, list)
        assert method.iterative or protocols.calibration_cv.counted.all()
        assert evaluate(protocols, with_curve=False)["rows"]
        assert {tensor.device for tensor in pipeline.state_dict().values()} == {OTHER}
        on_cpu = pipeline.on_cpu()
    decoder = compile_decoder(on_cpu)
    assert decoder(1e-5 * torch.randn(len(subject.ch_names), 500)).device == CPU
