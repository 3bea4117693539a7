"""The compiled engine gives torch's numbers, or declines before it runs."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import sirl_torch as sirl
from sirl_torch._base.errors import Untraceable
from sirl_torch._compiler.compiled import trace
from sirl_torch._compiler.native import Kernel
from sirl_torch._compiler.scalars import COMPARISONS, ELEMENTWISE
from sirl_torch._compiler.scan import Scan

TWO = "add sub rsub mul div pow remainder fmod atan2 hypot fmax fmin"
TWO += " copysign maximum minimum clamp_min clamp_max"
TWO = {
    *TWO.split(),
    *COMPARISONS,
    *(f"{k}_{o}" for k in ("logical", "bitwise") for o in ("and", "or")),
}
TWO |= {"tanh_backward", "sigmoid_backward"}
OPERATIONS = {
    name: lambda a, b, name=name: getattr(torch.ops.aten, name)(*(a, b)[: 1 + (name in TWO)])
    for name in ELEMENTWISE
} | {
    "lerp": lambda a, b: a.lerp(b, 0.3),
    "addcmul": lambda a, b: a.addcmul(a, b, value=2),
    "where": lambda a, b: torch.where(a > b, a, b),
    "masked_fill": lambda a, b: a.masked_fill(b > 0, 1),
    "clamp": lambda a, b: a.clamp(-0.5, 1),
    "floor division": lambda a, b: a.div(b, rounding_mode="floor"),
    "to single": lambda a, b: a.float().to(a.dtype),
    "to whole": lambda a, b: a.long(),
    "to truth": lambda a, b: a.bool(),
    "copy into truth": lambda a, b: torch.zeros_like(a, dtype=torch.bool).copy_(a),
    "copy into whole": lambda a, b: torch.zeros_like(a, dtype=torch.long).copy_(a),
    "product": lambda a, b: a[..., None] @ b[:, None],
    "cumsum": lambda a, b: a.cumsum(-1),
    "norm": lambda a, b: a.norm(dim=-1, keepdim=True),
    "cross": lambda a, b: torch.linalg.cross(a, b),
    **{
        name: lambda a, b, name=name: getattr(a, name)(-1, keepdim=True)
        for name in ("sum", "mean", "prod", "amax", "amin", "any", "all")
    },
}
NUMBERS = st.sampled_from([0.0, 1.0, -1.0, 0.1, 0.5, 2.5, -3.0, 25.0]) | st.floats(
    -4, 4, width=32
).map(lambda v: round(v, 3))


@pytest.mark.parametrize("kind", [torch.float64, torch.float32, torch.bool], ids=str)
def test_each_operation(kind):
    kernels = {}
    for name, operation in OPERATIONS.items():

        def body(carry, a, b, operation=operation):
            return [carry, operation(a, b).double()]

        first = (
            [torch.zeros(1, 1).double()],
            [torch.full((1, 1, 3), v).to(kind) for v in (0.6, 0.3)],
            [],
        )
        try:
            outputs = Scan(body)(*first)
            tape = trace(body, first, 1e4)
        except (Untraceable, RuntimeError):  # we decline it, or torch has none for this dtype
            continue
        kernels[name] = body, Kernel(tape, [*first[0], *first[1]], outputs)
    assert len(kernels) > (20 if kind == torch.bool else 80)

    @settings(max_examples=30)
    @given(values=st.lists(NUMBERS, min_size=6, max_size=6))
    def check(values):
        a, b = torch.tensor(values, dtype=torch.float64).to(kind).view(2, 1, 1, 3)
        carry, tolerance = torch.zeros(1, 1, 1).double(), 1e-11 if kind == torch.float64 else 2e-5
        for name, (body, kernel) in kernels.items():
            expected = Scan(body)([carry[0]], [a, b], [])
            found = [torch.empty_like(part) for part in expected]
            kernel([carry, a, b], found)
            if kind == torch.float32:  # it works in double precision, and rounds what it stores
                found[1] = found[1].float().double()
            options = {"rtol": tolerance, "atol": tolerance, "equal_nan": True}
            torch.testing.assert_close(found[1], expected[1], **options, msg=f"{name} {values}")

    check()


def test_a_constant_that_acts_only_far_out_is_seen_to_change():
    class Stop(sirl.Plant):
        stiffness = 0.0

        def forward(self, x, u):
            return u - x - self.stiffness * (x - x.clamp(-0.8, 0.8))

    class Stiffen(sirl.Callback):
        def on_progress(self, run, progress):
            plant.stiffness = 20.0

    gains = []
    for engine in ("eager", "compiled"):
        plant, options = Stop(1, 1), {"window": 0.05, "duration": 3, "verdict_duration": 1}
        explored = {"law": sirl.Gradient(rate=100), "exploration": sirl.Sinusoids(amplitude=3)}
        gains.append(
            sirl.learn(
                sirl.Problem(plant), engine=engine, callbacks=[Stiffen()], **options, **explored
            ).K
        )
    torch.testing.assert_close(*gains)
