"""Every call that a release offered can still be made."""

import inspect
import json

import pytest
import torch
from helpers import ROOT
from signatures import public_members

import sirl_torch as sirl


def breaks(released, member):
    words = released.replace("*args", "").replace("**", "").split()
    names = [word.partition("=")[0] for word in words if word != "*"]
    required = [word for word in words if "=" not in word and word != "*"]
    positional = words.index("*") if "*" in words else len(words)
    now = inspect.signature(member)
    try:
        now.bind(*names[:positional], **dict.fromkeys(names[positional:]))
        for chosen in (names, required):
            now.bind(**dict.fromkeys(chosen))
    except TypeError as error:
        return str(error)
    defaults = dict(word.split("=") for word in words if "=" in word and "..." not in word)
    changed = [
        name
        for name, value in defaults.items()
        # None says that a value was not given, and stands for the old default or a better one.
        if name in now.parameters
        and now.parameters[name].default is not None
        and str(now.parameters[name].default).replace(" ", "_") != value
    ]
    return changed and f"new defaults for {changed}"


@pytest.mark.parametrize(
    "file", sorted(ROOT.glob("tests/released/signatures_*")), ids=lambda p: p.stem
)
def test_the_calls_of_a_release_still_bind(file):
    members, released = dict(public_members()), json.loads(file.read_text())
    assert [name for name in released if name not in members] == []
    found = {name: text and breaks(text, members[name]) for name, text in released.items()}
    assert {name: why for name, why in found.items() if why} == {}


def test_a_changed_signature_is_seen():
    assert not breaks("x y=1", lambda x, y=1, z=2: 0)
    for changed in (lambda P: 0, lambda z, y=1: 0, lambda x, y=2: 0, lambda x, *, y=1: 0):
        assert breaks("x y=1", changed)


def test_both_forms_of_calibrate():
    region = sirl.Region([[-2, 2], [-1, 1]])
    first, second, x = sirl.MLPCritic(region), sirl.MLPCritic(region), region.points(64)
    first.calibrate(x=x, typical_value=torch.tensor(5.0))
    second.calibrate(P=torch.eye(2))
    assert (first(x).mean().item(), second.scale.item()) == pytest.approx((5, 4))
