"""Names and taxonomies as descriptions, and the mean features that descriptions predict."""

import numpy as np
import pandas as pd
import pytest
import refit_kit
import torch
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from torch.testing import assert_close

from tacp_torch import taxonomy_descriptions
from tacp_torch.refitting.descriptions import checked_descriptions, predicted_means
from tacp_torch.refitting.words import tf_idf, words_of


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("people/person/place_of_birth", "people person place of birth"),
        (r"C:\data\GoldenRetriever.v2", "c data golden retriever v 2"),
        ("B-PER", "b per"),
        ("БелыйМедведь", "белый медведь"),
        ("STRASSE Straße", "strasse strasse"),
        ("Cafe\u0301 café", "café café"),
        ("हिंदी किताब", "हिंदी किताब"),
        ("قطة سوداء", "قطة سوداء"),
        ("秋田犬", "秋 田 犬 秋田 田犬"),
        ("+/-", ""),
    ],
)
def test_words(name, words):
    assert words_of(name) == words.split()


def test_tf_idf_is_scikit_learns():
    names = ["red fox", "red red deer", "arctic fox", "", "oak", "red fox"]
    ours, theirs = tf_idf(names).to_dense().numpy(), TfidfVectorizer().fit_transform(names).toarray()
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-6)


@pytest.mark.parametrize("form", [torch.Tensor.numpy, torch.Tensor.tolist, torch.Tensor.to_sparse, sparse.csr_array])
@pytest.mark.parametrize("width", [8, 90])
def test_each_way_of_solving_agrees_with_the_formula(form, width):
    generator = torch.Generator().manual_seed(0)
    table = (torch.rand(40, width, generator=generator) < 0.1) + torch.eye(width)[torch.arange(40) % 7]
    counts, means = torch.arange(40.0) % 9, torch.randn(40, 5, generator=generator)
    expected = refit_kit.predicted_means(*(tensor.double().numpy() for tensor in (table, means, counts)))
    found = predicted_means(checked_descriptions(form(table), 40), means, counts)
    assert_close(found, torch.from_numpy(expected).float(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("dense", [False, True])
def test_names_that_say_nothing_predict_nothing(dense):
    def predicted(names):
        return predicted_means(tf_idf(names).to_dense() if dense else tf_idf(names), means, torch.ones(4))

    means = torch.tensor([[1.0], [2.0], [-3.0], [5.0]])
    assert not predicted(["big red fox"] * 4).any()
    assert not predicted(["", "?", "-", " "]).any()
    twice, again, other, wordless = predicted(["fox", "fox", "oak", "?"])[:, 0].tolist()
    assert (twice, wordless) == (again, 0)
    assert twice > 0 > other


def test_names_that_say_nothing_change_no_layer():
    p = refit_kit.problem()
    rows = p.train, p.rows(400, 1)
    refit_kit.assert_same_layer(
        refit_kit.refit(p.layer, *rows, class_names=["?"] * 24), refit_kit.refit(p.layer, *rows)
    )


NAMES = ["lion", "tiger", "wolf", "oak", "stone"]
PATHS = [["animal", "cat"], ["animal", "cat"], ["animal", "dog"], ["plant", "cat"], ["", ""]]  # two genera of one name
SHARED = [[2, 2, 1, 0, 0], [2, 2, 1, 0, 0], [1, 1, 2, 0, 0], [0, 0, 0, 2, 0], [0, 0, 0, 0, 0]]


@pytest.mark.parametrize(
    "taxonomy",
    [
        PATHS,
        np.array(["/".join(path) for path in PATHS]),
        pd.DataFrame(PATHS),
        pd.DataFrame(PATHS, NAMES).sort_index(),
        pd.DataFrame(PATHS)[::-1],
        dict(zip(NAMES[::-1], PATHS[::-1], strict=True)),
        {"cat": "animal", "dog": "animal", "tree": "plant", "animal": None, "stone": None}
        | {"oak": "tree", "wolf": "dog", "tiger": "cat", "lion": "cat"},
    ],
)
def test_any_form_of_a_taxonomy_counts_the_same_shared_ancestors(taxonomy):
    descriptions = taxonomy_descriptions(taxonomy, class_names=NAMES)
    assert (descriptions @ descriptions.T).tolist() == SHARED


@pytest.mark.parametrize("parents", [[2, 0, 2], torch.tensor([2, 0, 2]), {1: 0, 0: 2, 2: 2}])
def test_parents_may_be_numbers(parents):
    assert taxonomy_descriptions(parents).tolist() == [[1, 0], [0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("taxonomy", "names", "message"),
    [
        ({"lion": "cat"}, None, "Pass `class_names`"),
        ({"lion": "cat"}, ["lion", "oak"], "lacks 1 of the classes, such as 'oak'"),
        ({"a": "b", "b": "c", "c": "b"}, ["a"], "'b' is its own ancestor"),
        (["cat", "dog"], NAMES, "5 `class_names` for 2 classes"),
        ([None, ""], None, "gives no class a parent"),
        ("animal/cat", None, "each class's parent or path"),
    ],
)
def test_a_broken_taxonomy_is_refused(taxonomy, names, message):
    with pytest.raises((ValueError, TypeError), match=message):
        taxonomy_descriptions(taxonomy, class_names=names)
