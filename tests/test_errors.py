import pickle

import numpy as np
import pytest

from pulser_tlsg import InputError, TLSGWarning
from pulser_tlsg.cli.common import message_with_flags
from pulser_tlsg.errors import one_of, option, warn, whole_number


def test_each_front_end_words_the_options_its_own_way():
    remedies = [("best_known", np.int64(3)), ("kernelize", True), ("compensate", False)]
    remedies += [("format", "a b"), ("effort", None)]
    error = InputError(", ".join(option(*remedy) for remedy in remedies), at="copies")
    for copy in (error, pickle.loads(pickle.dumps(error)), InputError(error.quoted, at=error.at)):
        assert f"{copy}" == "best_known=3, kernelize=True, compensate=False, format='a b', effort"
        assert message_with_flags(copy) == (
            "--best-known 3, --kernelize, --no-compensate, --format 'a b', --effort"
        )
        assert copy.at == "copies"


def test_users_text_is_never_reworded():
    label = 'effort=3 {effort} \ufdd0["effort", 3]\ufdd0'
    assert (
        message_with_flags(InputError(f"{label} needs {option('effort')}"))
        == f"{label} needs --effort"
    )


def test_a_warning_carries_its_options():
    with pytest.warns(TLSGWarning, match="Try effort=2") as caught:
        warn(f"Try {option('effort', 2)}.", at="effort")
    assert message_with_flags(caught[0].message) == "Try --effort 2."


def test_a_check_blames_its_option_but_not_a_phrase():
    with pytest.raises(InputError, match=r"^copies is 0") as caught:
        whole_number("copies", 0, least=1)
    assert (caught.value.at, message_with_flags(caught.value)[:13]) == ("copies", "--copies is 0")
    with pytest.raises(InputError, match=r"^The value is") as caught:
        one_of("The value", "x", ["y"])
    assert caught.value.at is None
