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

BINARY = {
    *("add", "sub", "rsub", "mul", "div", "pow", "remainder", "fmod", "atan2", "hypot"),
    *("fmax", "fmin", "copysign", "maximum", "minimum", "clamp_min", "clamp_max"),
    *("logical_and", "logical_or", "bitwise_and", "bitwise_or"),
    *("tanh_backward", "sigmoid_backward"),
    *COMPARISONS,
}
REDUCTIONS = ("sum", "mean", "prod", "amax", "amin", "any", "all")


def elementwise(name):
    operator = getattr(torch.ops.aten, name)
    if name in BINARY:
        return operator
    return lambda a, b: operator(a)


def reduction(name):
    return lambda a, b: getattr(a, name)(-1, keepdim=True)


# Each is a function of two tensors of shape (1, 3).
OPERATIONS = {
    **{name: elementwise(name) for name in ELEMENTWISE},
    **{name: reduction(name) for name in REDUCTIONS},
    # These elementwise operators need more arguments than `elementwise` gives them.
    "lerp": lambda a, b: a.lerp(b, 0.3),
    "addcmul": lambda a, b: a.addcmul(a, b, value=2),
    "where": lambda a, b: torch.where(a > b, a, b),
    "masked_fill": lambda a, b: a.masked_fill(b > 0, 1),
    "clamp": lambda a, b: a.clamp(-0.5, 1),
    # These round, so the compiler must either round alike or decline.
    "floor division": lambda a, b: a.div(b, rounding_mode="floor"),
    "to single": lambda a, b: a.float().to(a.dtype),
    "to integer": lambda a, b: a.long(),
    "to boolean": lambda a, b: a.bool(),
    "copy into boolean": lambda a, b: torch.zeros_like(a, dtype=torch.bool).copy_(a),
    "copy into integer": lambda a, b: torch.zeros_like(a, dtype=torch.long).copy_(a),
    # These join several entries.
    "product": lambda a, b: a[..., None] @ b[:, None],
    "cumsum": lambda a, b: a.cumsum(-1),
    "norm": lambda a, b: a.norm(dim=-1, keepdim=True),
    "cross": lambda a, b: torch.linalg.cross(a, b),
}

SPECIAL_NUMBERS = st.sampled_from([0.0, 1.0, -1.0, 0.1, 0.5, 2.5, -3.0, 25.0])
OTHER_NUMBERS = st.floats(-4, 4, width=32).map(lambda value: round(value, 3))


def compile_operation(operation, dtype):
    """The operation's kernel, as one round of a scan with a carry that it leaves alone."""

    def body(carry, a, b):
        return [carry, operation(a, b).double()]

    carry = [torch.zeros(1, 1).double()]
    series = [torch.full((1, 1, 3), value).to(dtype) for value in (0.6, 0.3)]
    outputs = Scan(body)(carry, series, [])
    tape = trace(body, (carry, series, []), 1e4)
    return Kernel(tape, [*carry, *series], outputs)


@pytest.mark.parametrize(
    ("dtype", "tolerance", "fewest_compiled"),
    [(torch.float64, 1e-11, 81), (torch.float32, 2e-5, 81), (torch.bool, 2e-5, 21)],
    ids=["float64", "float32", "bool"],
)
def test_each_operation(dtype, tolerance, fewest_compiled):
    kernels = {}
    for name, operation in OPERATIONS.items():
        try:
            operation(*torch.ones(2, 1, 3, dtype=dtype))
        except RuntimeError:
            continue  # torch lacks it for this dtype
        try:
            kernels[name] = compile_operation(operation, dtype)
        except Untraceable:
            continue
    assert len(kernels) >= fewest_compiled

    @settings(max_examples=30)
    @given(values=st.lists(SPECIAL_NUMBERS | OTHER_NUMBERS, min_size=6, max_size=6))
    def check(values):
        a, b = torch.tensor(values, dtype=torch.float64).to(dtype).view(2, 1, 1, 3)
        carry = torch.zeros(1, 1, 1).double()
        for name, kernel in kernels.items():
            expected = OPERATIONS[name](a[0], b[0]).double()[None]
            computed = torch.empty_like(expected)
            kernel([carry, a, b], [torch.empty_like(carry), computed])
            if dtype == torch.float32:
                # The kernel works in double precision, and rounds only what it stores.
                computed = computed.float().double()
            torch.testing.assert_close(
                computed,
                expected,
                rtol=tolerance,
                atol=tolerance,
                equal_nan=True,
                msg=f"{name} {values}",
            )

    check()


def test_a_constant_that_acts_only_far_out_is_seen_to_change():
    class EndStop(sirl.Plant):
        stiffness = 0.0

        def forward(self, x, u):
            return u - x - self.stiffness * (x - x.clamp(-0.8, 0.8))

    class Stiffen(sirl.Callback):
        def on_progress(self, run, progress):
            run.problem.plant.stiffness = 20.0

    def learned_gain(engine):
        result = sirl.learn(
            sirl.Problem(EndStop(1, 1)),
            engine=engine,
            callbacks=[Stiffen()],
            window=0.05,
            duration=3,
            verdict_duration=1,
            law=sirl.Gradient(rate=100),
            exploration=sirl.Sinusoids(amplitude=3),
        )
        return result.K

    torch.testing.assert_close(learned_gain("eager"), learned_gain("compiled"))
