"""A checkpoint can rebuild every built-in network, whatever has been imported."""

import importlib
import pkgutil
import subprocess
import sys

import pytest
import torch

import sirl_torch as sirl
from sirl_torch._base.storable import Storable
from sirl_torch.nn.storage import MODULE_OF_CLASS, NeedsOwnCode, pack, unpack
from sirl_torch.problems.games.networks import Selected


def subclasses(cls):
    for subclass in cls.__subclasses__():
        yield subclass
        yield from subclasses(subclass)


def run_in_a_new_process(script, folder):
    subprocess.run([sys.executable, "-c", script], cwd=folder, check=True)


def test_the_table_holds_every_storable_class_of_the_package():
    for module in pkgutil.walk_packages(sirl.__path__, "sirl_torch."):
        if module.name != "sirl_torch.__main__":
            importlib.import_module(module.name)
    defined = {
        (cls.__name__, cls.__module__)
        for cls in subclasses(Storable)
        if cls.__module__.startswith("sirl_torch.")
    }
    assert set(MODULE_OF_CLASS.items()) == defined


def test_a_process_that_has_imported_nothing_else_unpacks_a_network(tmp_path):
    region = sirl.Region.cube(2)
    network = Selected(sirl.Actor(sirl.whiten(sirl.Polynomial(2, 1), region), 2), [1])
    torch.nn.init.ones_(network.network.weights)
    x = region.points(5)
    torch.save((pack(network), x, network(x).detach()), tmp_path / "network.pt")
    script = """
import torch
from sirl_torch.nn.storage import unpack

packed, x, expected = torch.load("network.pt", weights_only=True)
assert unpack(packed, "actor")(x).equal(expected)
"""
    run_in_a_new_process(script, tmp_path)


def test_importing_the_networks_imports_no_problem_and_no_identification(tmp_path):
    script = """
import importlib, pkgutil, sys
import sirl_torch.nn

for module in pkgutil.iter_modules(sirl_torch.nn.__path__, "sirl_torch.nn."):
    importlib.import_module(module.name)
assert "sirl_torch.nn.presets" in sys.modules
assert "sirl_torch.problems" not in sys.modules
assert "sirl_torch.identification" not in sys.modules
"""
    run_in_a_new_process(script, tmp_path)


def test_a_users_class_is_not_taken_for_the_built_in_one_of_its_name():
    class Polynomial(sirl.Polynomial):
        pass

    with pytest.raises(NeedsOwnCode, match="your own code"):
        unpack(pack(sirl.Critic(Polynomial(2, 2))), "critic")
