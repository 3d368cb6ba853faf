"""No weight is dropped unseen, weights come in parts, and the advice for those that do not fit works."""

import re
import shlex
from collections import OrderedDict

import pytest
import torch
from torch import nn

from tacp_torch.data import load_weights

pytestmark = pytest.mark.filterwarnings("error")


def network():
    """Its body and head both have weights named `weight` and `bias`."""
    return nn.Sequential(OrderedDict(body=nn.Linear(4, 5), norm=nn.LayerNorm(5), head=nn.Linear(5, 3)))


def under(prefix, state):
    return {prefix + name: tensor for name, tensor in state.items()}


def same(model, other):
    return all(map(torch.equal, model.state_dict().values(), other.state_dict().values()))


def advised(message):
    return shlex.split(re.search(r"--ignore-weights (.*?)\)", str(message))[1])


@pytest.fixture
def file(tmp_path):
    return tmp_path / "weights.pth"


@pytest.mark.parametrize(
    "layout",
    [
        lambda parts: parts,
        lambda parts: {"epoch": 3, "best_acc1": torch.tensor(1.0), **under("state_dict_", parts)},
        lambda parts: {f"{name}_state_dict": part for name, part in parts.items()},
        lambda parts: {"state_dict_best": {name: under("module.", part) for name, part in parts.items()}},
        lambda parts: {"model": under("body.", parts["body"]) | under("norm.", parts["norm"]), "head": parts["head"]},
        lambda parts: {"net": {**under("body.", parts["body"]), "norm": parts["norm"], "head": parts["head"]}},
    ],
)
def test_named_parts_go_to_the_submodules_of_their_names(file, layout):
    trained = network()
    torch.save(layout({name: part.state_dict() for name, part in trained.named_children()}), file)
    assert same(load_weights(network(), file), trained)


@pytest.mark.parametrize("name", ["scales", "logit_adjust", "teacher.head.weight"])
@pytest.mark.parametrize("prefix", ["", "model.", "module.model."])
def test_a_weight_beside_the_models_is_an_error_until_it_is_ignored(file, prefix, name):
    trained = network()
    torch.save({"state_dict": {**under(prefix, trained.state_dict()), name: torch.ones(3)}}, file)
    with pytest.raises(ValueError, match=rf"1 left over \({name}\)") as error:
        load_weights(network(), file)
    assert same(load_weights(network(), file, ignore=advised(error.value)), trained)


def test_a_weight_left_over_inside_the_prefix_is_ignored_by_the_name_in_the_error(file):
    trained = network()
    torch.save({"state_dict": under("model.", trained.state_dict() | {"aux.weight": torch.ones(3)})}, file)
    with pytest.raises(ValueError, match=r"1 left over \(aux.weight\)") as error:
        load_weights(network(), file)
    assert same(load_weights(network(), file, ignore=advised(error.value)), trained)


def test_a_model_that_has_the_extra_weight_gets_it(file):
    torch.save({**under("model.", network().state_dict()), "scales": torch.arange(3.0)}, file)
    model = network()
    model.scales = nn.Parameter(torch.ones(3))
    assert load_weights(model, file).scales.tolist() == [0, 1, 2]


def test_a_part_that_the_model_lacks_is_an_error(file):
    parts = {name: part.state_dict() for name, part in network().named_children()}
    torch.save(under("state_dict_", parts | {"lws_model": {"learned_norm": torch.ones(1, 3)}}), file)
    with pytest.raises(ValueError, match=r"1 left over \(learned_norm\)"):
        load_weights(network(), file)


@pytest.mark.parametrize(
    ("layout", "name"),
    [
        (lambda state: {"model": state, "scales": torch.ones(3)}, "scales"),
        (lambda state: {"model": state, "temperature": torch.tensor(2.0)}, "temperature"),
        (lambda state: {"model": state, "head": nn.Linear(5, 3).state_dict()}, "head"),
        (lambda state: {"model": state, "ema": network().state_dict()}, "ema"),
        (lambda state: {**state, "calibrator": {"slope": torch.ones(3)}}, "calibrator"),
        (lambda state: {"state_dict": {**under("net.", state), "loss.weight": torch.ones(3)}}, "loss.weight"),
    ],
)
def test_other_tensors_beside_a_whole_model_get_a_warning_until_they_are_ignored(file, layout, name):
    trained = network()
    torch.save(layout(trained.state_dict()), file)
    with pytest.warns(UserWarning, match=f"also holds {name},") as caught:
        assert same(load_weights(network(), file), trained)
    assert same(load_weights(network(), file, ignore=advised(caught[0].message)), trained)


def test_a_key_turns_down_other_copies_but_not_other_weights(file):
    trained = network()
    content = {"model": network().state_dict(), "ema": trained.state_dict()}
    torch.save(content, file)
    assert same(load_weights(network(), file, key="ema"), trained)
    torch.save(content | {"lws": {"scales": torch.ones(3)}}, file)
    with pytest.warns(UserWarning, match="also holds lws,"):
        load_weights(network(), file, key="ema")


def test_a_frozen_backbone_keeps_its_values_only_when_it_is_named(file):
    trained, model = network(), network()
    model.body.load_state_dict(trained.body.state_dict())
    torch.save({"norm": trained.norm.state_dict(), "head": trained.head.state_dict()}, file)
    with pytest.raises(ValueError, match="2 missing") as error:
        load_weights(model, file)
    assert advised(error.value) == ["body"]
    assert same(load_weights(model, file, ignore="body"), trained)


def test_one_of_two_models_is_left_out_by_its_prefix(file):
    trained = network()
    torch.save(under("teacher.", network().state_dict()) | under("student.", trained.state_dict()), file)
    assert same(load_weights(network(), file, ignore="teacher.*"), trained)


def test_a_name_that_comes_twice_is_refused(file):
    torch.save(under("model.", network().state_dict()) | under("head.", nn.Linear(5, 3).state_dict()), file)
    with pytest.raises(ValueError, match="repeat a name"):
        load_weights(network(), file)


def test_a_mistyped_name_to_ignore_is_refused(file):
    torch.save(network().state_dict(), file)
    with pytest.raises(ValueError, match="has 'hea' to ignore"):
        load_weights(network(), file, ignore="hea")
