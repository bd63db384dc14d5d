"""The tests' own check of annotations, which would otherwise fall silent without a failure."""

import importlib
import sys

import numpy as np
import pytest
from jaxtyping import TypeCheckError

import shapes
from conftest import SHAPE_CHECKED


def test_a_wrong_shape_is_caught_in_each_definition_of_a_function(tmp_path, monkeypatch):
    (tmp_path / "annotated.py").write_text(
        "from jaxtyping import Float\n"
        "from numpy import ndarray\n"
        "def repeating(times):\n"
        "    def repeat(x: Float[ndarray, ' n']) -> Float[ndarray, ' n']:\n"
        "        return x.repeat(times)\n"
        "    return repeat\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    shapes.check_annotations_of(["annotated"])
    repeating = importlib.import_module("annotated").repeating
    assert repeating(1)(np.ones(3)).shape == (3,)
    with pytest.raises(TypeCheckError, match="return value"):
        repeating(2)(np.ones(3))
    with pytest.raises(TypeCheckError, match="parameter 'x'"):
        repeating(1)(np.ones((3, 3)))


def test_every_listed_module_exists_and_is_checked():
    modules = map(importlib.import_module, SHAPE_CHECKED)
    assert [each.__name__ for each in modules if "_checked_at_first" not in vars(each)] == []
