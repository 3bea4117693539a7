"""Small FMUs with two states and one input, built with the C compiler."""

import re
import subprocess
import zipfile

import fmpy
from fmpy import fmi2, fmi3

# Value references: 0 and 1 are the states, 2 and 3 their rates, and 4 the input.
SOURCE = """
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
typedef struct { double v[5], owed; int on; } Model;
#define X1 m->v[0]
#define X2 m->v[1]
#define U m->v[4]
#define BOTH(two, three, ...) int fmi2##two __VA_ARGS__ int fmi3##three __VA_ARGS__
static int slopes(Model *m) { m->v[2] = X2; m->v[3] = FORCE; return FAILS ? 3 : 0; }
static int move(Model *m, unsigned *names, size_t n, double *values, int reading) {
    for (size_t i = 0; i < n; ++i)
        for (int j = 0; j < (names[i] < 4 ? SIZE : 1); ++j, ++values)
            if (reading) *values = m->v[names[i] + j]; else m->v[names[i] + j] = *values;
    return 0;
}
static int step(Model *m, double h) {
    double part = INTERNAL ? INTERNAL : h;
    for (m->owed += h; m->owed > 0.999 * part; m->owed -= part) {
        if (slopes(m)) return 3;
        X1 += part * m->v[2], X2 += part * m->v[3], m->on = CONDITION;
    }
    return 0;
}
void *fmi2Instantiate(void) { return calloc(1, sizeof(Model)); }
void *fmi3InstantiateCoSimulation(void) { return fmi2Instantiate(); }
void *fmi3InstantiateModelExchange(void) { return fmi2Instantiate(); }
BOTH(FreeInstance, FreeInstance, (Model *m) { free(m); return fclose(fopen(FREED, "w")); })
BOTH(Reset, Reset, (Model *m) { memset(m, 0, sizeof *m); return 0; })
BOTH(GetReal, GetFloat64,
     (Model *m, unsigned *r, size_t n, double *v) { return move(m, r, n, v, 1); })
BOTH(SetReal, SetFloat64,
     (Model *m, unsigned *r, size_t n, double *v) { return move(m, r, n, v, 0); })
BOTH(DoStep, DoStep, (Model *m, double t, double h) { return step(m, h); })
BOTH(SetContinuousStates, SetContinuousStates,
     (Model *m, double *x) { X1 = x[0]; X2 = x[1]; return 0; })
BOTH(NewDiscreteStates, UpdateDiscreteStates, (Model *m) { m->on = CONDITION; return 0; })
BOTH(GetDerivatives, GetContinuousStateDerivatives,
     (Model *m, double *d) { int status = slopes(m); memcpy(d, m->v + 2, 16); return status; })
"""


def description(version, kind, *, array, internal, events):
    states = [("x", 0)] if array else [("x1", 0), ("x2", 1)]
    rows = [(name, reference, "output", 'start="0"') for name, reference in states]
    rows += [
        (f"der({name})", r + 2, "local", f'derivative="{r + (version == 2)}"') for name, r in states
    ]
    variables, size = "", '<Dimension start="2"/>' * array
    for name, reference, causality, detail in [*rows, ("u", 4, "input", 'start="0"')]:
        head = f'name="{name}" valueReference="{reference}" causality="{causality}"'
        if version == 2:
            variables += f"<ScalarVariable {head}><Real {detail}/></ScalarVariable>"
        else:
            variables += f"<Float64 {head} {detail}>{size * (reference < 4)}</Float64>"
    structure = '<Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>'
    if version == 3:
        structure = "".join(
            f'<ContinuousStateDerivative valueReference="{r + 2}"/>' for _, r in states
        )
        structure += '<EventIndicator valueReference="0"/>' * events
    flags = 'canHandleVariableCommunicationStepSize="true"'
    flags += f' fixedInternalStepSize="{internal}"' * (version == 3 and internal > 0)
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="m" guid="0" '
        f'instantiationToken="0" numberOfEventIndicators="{int(events)}">'
        f'<{kind} modelIdentifier="m" {flags}/>'
        f'<DefaultExperiment stepSize="{internal or 0.1}"/><ModelVariables>{variables}'
        f"</ModelVariables><ModelStructure>{structure}</ModelStructure></fmiModelDescription>"
    )


def build(
    folder, version, kind, force="U - X1", *, condition="0", fails="0", internal=0, array=False
):
    """dx1/dt = x2 and dx2/dt = `force`, in which m->on is `condition` as of the last event."""
    classes = fmi2.FMU2Model, fmi2.FMU2Slave, fmi3.FMU3Model, fmi3.FMU3Slave
    names = {name for own in classes for name in dir(own) if name.startswith(("fmi2", "fmi3"))}
    defined = re.findall(r"(?:BOTH\(|, |\*fmi\d)([A-Z][a-z]\w+)", SOURCE)
    idle = "".join(f"int {n}(void) {{ return 0; }}\n" for n in names if n[4:] not in defined)
    (folder / "m.c").write_text(SOURCE + idle)
    macros = {"FORCE": force, "CONDITION": condition, "FAILS": fails, "INTERNAL": internal}
    macros |= {"SIZE": 1 + array, "FREED": f'"{folder / "freed"}"'}
    flags = [f"-D{name}=({value})" for name, value in macros.items()]
    subprocess.run(["cc", "-shared", "-fPIC", *flags, "m.c", "-o", "m.so"], cwd=folder, check=True)
    text = description(version, kind, array=array, internal=internal, events=condition != "0")
    with zipfile.ZipFile(folder / "m.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", text)
        platform = fmpy.platform if version == 2 else fmpy.platform_tuple
        archive.write(folder / "m.so", f"binaries/{platform}/m.so")
    return folder / "m.fmu"
