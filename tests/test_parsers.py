"""Whatever the bytes, a parser gives a result or its own refusal."""

import random

import pytest
from support.cases import slow
from support.parsers import TARGETS

WORDS = [b"nan", b"-1", b"0", b"1e999", b"9" * 20, b'"', b"\n", b",", b"null", b"[]", b"\xff" * 8, b"\0" * 9]


def mutated(content, rng):
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(content) + 1), rng.randrange(len(content) + 1)
        new = rng.choice([rng.randbytes(1), rng.choice(WORDS), content[other : other + 12], b""])
        content = content[:at] + new + content[at + rng.choice([len(new), len(new), 0, 1, 10_000]) :]
    return content


@pytest.mark.parametrize("count", [300, *slow(1500)])
@pytest.mark.parametrize("target", TARGETS)
def test_mutated_input_is_read_or_refused(target, count, tmp_path):
    feed, make_examples = TARGETS[target]
    rng, examples = random.Random(0), make_examples()
    for _ in range(count):
        feed(mutated(rng.choice(examples), rng), tmp_path)
