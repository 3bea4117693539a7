"""A small compiler, from a function of tensors to machine code or to C. It knows no control.

One step of a closed loop is hundreds of torch operations on tensors of a few entries, so nearly all
of its time goes to calling them. Written out on single numbers, the same step is a short program
with no loops and no branches. The compiler gets that program, and uses it, in three stages.

1. Record. The function is run once on example tensors, while each torch operation is noted as
   what it does to each entry. For x of shape (2,), `(3 * x).sum()` becomes

       v1 = load x[0]     v4 = fmul v1, v3
       v2 = load x[1]     v5 = fmul v2, v3
       v3 = constant 3    v6 = fadd v4, v5

   Each of these is a *node*, and their list is the *graph*. The graph, with the tensors that it
   reads and the nodes that are its outputs, is the *tape*.
2. Translate. Each node that the outputs need becomes an instruction for LLVM, which makes machine
   code for the compiled engine, or a statement of C, for an exported controller.
3. Check. A recording sees only what passes through torch. So the machine code is run at another
   point than the recorded one, and must agree with the function there.

A function that cannot be recorded raises `Untraceable`: one that branches on a tensor's value,
draws random numbers, leaves torch for NumPy, or uses an operation that has no rule here.

Read the files in this order:

    scan.py      The loop over steps, in plain torch. It is the eager engine, and the reference.
    scalars.py   Nodes and the graph, and torch's elementwise functions in terms of nodes.
    tape.py      Stage 1: `record`.
    native.py    Stage 2 for the engine: a tape as machine code.
    compiled.py  The loop of scan.py on that machine code, and stage 3.
    adjoint.py   The tape of a tape's gradients, with which differentiable.py serves `unroll`.
    c_source.py  Stage 2 for export: a tape as C. `io/export` checks the file that it writes.

To teach it another elementwise function of torch, add a rule to `ELEMENTWISE` in scalars.py.
"""
