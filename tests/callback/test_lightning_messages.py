"""What the callback says of its reading, of a model at chance, and of a trainer that it cannot serve."""

import logging
import pickle

import lightning
import pytest
from lightning_kit import (
    Echo,
    K,
    Net,
    assert_calibrated_for,
    data,
    dicts,
    kinds_of_warning,
    lac,
    loader,
    module_with,
    outputs,
    trainer,
    validate,
)

import tacp_torch as tacp


def test_it_says_once_in_each_run_what_it_read(caplog, monkeypatch):
    logger = logging.getLogger("lightning.pytorch.tacp_torch")
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    monkeypatch.setattr(logger, "propagate", False)
    caplog.set_level(logging.INFO, logger.name)
    (logits, labels), run = outputs(1200), trainer(lac())
    run.fit(model := Echo(), loader(), loader(logits, labels, batch_size=400))
    run.test(model, loader(logits, labels, batch_size=400), verbose=False)
    expected = (
        "ConformalCallback 'conformal' read 1,200 rows of logits for 5 classes, with a top-1 accuracy of "
        f"{(logits.argmax(1) == labels).double().mean():.1%}. The logits came from the step's output, and the labels "
        "from batch[1]."
    )
    assert [record.message for record in caplog.records if record.name == logger.name] == [expected] * 2


class Learning(Echo):
    """Its logits are those of other rows until the epoch `learns`."""

    def __init__(self, learns):
        super().__init__()
        self.learns = learns

    def validation_step(self, batch, batch_idx):
        return batch[0] if self.current_epoch >= self.learns else batch[0].roll(1, 0)


@pytest.mark.parametrize(("learns", "checks", "kinds"), [(2, True, []), (3, True, ["chance"]), (3, False, [])])
def test_only_a_fit_that_ends_at_chance_warns(learns, checks, kinds):
    run = trainer(tacp.ConformalCallback(tacp.ConformalPredictor(tacp.LAC(), validate_args=checks)), max_epochs=3)
    assert kinds_of_warning(run.fit, Learning(learns), loader(), loader(*outputs(400))) == kinds


def test_validate_warns_at_once():
    logits, labels = outputs(400)
    assert kinds_of_warning(trainer(lac()).validate, Learning(1), loader(logits, labels)) == ["chance"]
    assert kinds_of_warning(trainer(lac()).validate, Echo(), loader(logits, (labels + 1) % K)) == ["shifted"]


@pytest.mark.parametrize(("logits", "labels"), [("scores", "truth"), (-1, 2)])
def test_a_getter_may_be_a_key_or_a_position_and_then_pickles(logits, labels):
    features, truth = data()
    by_key, callback = isinstance(logits, str), pickle.loads(pickle.dumps(lac(get_logits=logits, get_labels=labels)))
    model = module_with(lambda m, b: {"scores": m(b["a"])} if by_key else (m(b[0]) * 2, m(b[0])))
    batches = dicts(a=features, label=truth * 0, truth=truth) if by_key else loader(features, truth * 0, truth)
    validate(callback, model, batches)
    assert_calibrated_for(callback.predictor, model)
    with pytest.raises(ValueError, match=r"`get_labels=.*` found nothing"):
        validate(lac(get_labels="absent" if by_key else 3), model, batches)


def test_other_trainers_are_sent_to_their_recipes():
    fabric = lightning.Fabric(accelerator="cpu", callbacks=[lac()])
    with pytest.raises(TypeError, match=r"given to Lightning Fabric.*docs/recipes\.md"):
        fabric.setup(Net())
    with pytest.raises(TypeError, match=r"given to Fabric.*docs/recipes\.md"):
        fabric.call("on_validation_epoch_start", fabric, Net())
    with pytest.raises(TypeError, match=r"Hugging Face.*docs/recipes\.md"):
        lac().on_init_end(None, None, None, model=Net())  # as its `Trainer` does when it is built
