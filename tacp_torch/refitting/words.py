"""Class names as descriptions: the TF-IDF of their words, in any script."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise

import torch
from torch import Tensor

# Thai and Lao, Myanmar, Khmer, kana, and Han
_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\U00020000-\U0003ffff]")


def words_of(name: str) -> list[str]:
    """A script that puts no spaces between words gives its characters, and their neighbouring pairs.

    >>> words_of("music/HTTPServer_v2"), words_of("柴犬")
    (['music', 'http', 'server', 'v', '2'], ['柴', '犬', '柴犬'])
    """
    words: list[str] = []
    for kind, characters in groupby(unicodedata.normalize("NFKC", name), _kind):
        run = "".join(characters)
        if kind == "unspaced":
            words += [*run, *(first + second for first, second in pairwise(run))]
        elif kind == "letter":
            words += _parted_at_capitals(run).casefold().split()
        elif kind == "digit":
            words.append(run)
    return words


def _kind(character: str) -> str:
    category = unicodedata.category(character)
    if category[0] in "LM":  # a mark, such as a vowel of Devanagari, is part of its word
        return "unspaced" if _UNSPACED.match(character) else "letter"
    return "digit" if category[0] == "N" else "between words"


def _parted_at_capitals(letters: str) -> str:
    parted = letters[0]
    for place in range(1, len(letters)):
        starts_a_word = letters[place - 1].islower() or letters[place + 1 : place + 2].islower()
        if letters[place].isupper() and starts_a_word:
            parted += " "
        parted += letters[place]
    return parted


def tf_idf(names: Sequence[str]) -> Tensor:
    """Sparse `[K, words]`, with rows of length 1. A name without words has a row of zeros."""
    bags = [Counter(words_of(name)) for name in names]
    names_with = Counter(word for bag in bags for word in bag)
    columns = {word: column for column, word in enumerate(names_with)}
    rarity = {word: 1 + math.log((1 + len(names)) / (1 + count)) for word, count in names_with.items()}

    places, values = [], []
    for row, bag in enumerate(bags):
        weights = [count * rarity[word] for word, count in bag.items()]
        length = math.hypot(*weights)
        places += [(row, columns[word]) for word in bag]
        values += [weight / length for weight in weights]
    indices = torch.tensor(places, dtype=torch.long, device="cpu").view(-1, 2).T
    shape = (len(names), max(len(columns), 1))
    return torch.sparse_coo_tensor(indices, values, shape, dtype=torch.float32, device="cpu", check_invariants=True)
