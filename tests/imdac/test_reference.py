"""The reference is built from docstrings, so each public function and method must have a whole one."""

import inspect

import pytest

import imdac


def public_functions():
    for name in imdac.__all__:
        if inspect.isfunction(found := getattr(imdac, name)):
            yield found
    for owner in (imdac.Fit, imdac.Summaries):
        yield from (method for name, method in inspect.getmembers(owner, inspect.isfunction) if name[0] != "_")


@pytest.mark.parametrize("function", list(public_functions()), ids=lambda function: function.__qualname__)
def test_a_public_function_documents_its_parameters_and_result_and_has_an_example(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    assert ">>>" in text
    if set(signature.parameters) - {"self"}:
        assert "Parameters\n---" in text
    if signature.return_annotation not in (None, "None"):
        assert "Returns\n---" in text
