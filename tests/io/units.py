"""Small FMUs with two states and one input, built with the C compiler."""

import re
import subprocess
import zipfile

import fmpy
from fmpy import fmi2, fmi3

# A variable's value reference is its place in `v` below. The states come first.
FIRST_DERIVATIVE = 2
INPUT = 4

# `build` defines the macros that this leaves open. BOTH defines a function for FMI 2 and for FMI 3,
# and 3 is the status of an error.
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


def variable(version, name, reference, causality, attribute, *, array=False):
    """The XML of one real variable. An array has two entries, and needs FMI 3."""
    common = f'name="{name}" valueReference="{reference}" causality="{causality}"'
    if version == 2:
        return f"<ScalarVariable {common}><Real {attribute}/></ScalarVariable>"
    dimension = '<Dimension start="2"/>' if array else ""
    return f"<Float64 {common} {attribute}>{dimension}</Float64>"


def model_variables(version, state_names, array):
    """The XML of the states, their derivatives and the input."""
    states = []
    derivatives = []
    for reference, name in enumerate(state_names):
        states.append(variable(version, name, reference, "output", 'start="0"', array=array))
        # FMI 2 points to a state by its position from 1, and FMI 3 by its value reference.
        state = reference + 1 if version == 2 else reference
        derivative = variable(
            version,
            f"der({name})",
            FIRST_DERIVATIVE + reference,
            "local",
            f'derivative="{state}"',
            array=array,
        )
        derivatives.append(derivative)
    return "".join([*states, *derivatives, variable(version, "u", INPUT, "input", 'start="0"')])


def model_structure(version, state_names, events):
    """The XML that says which variables are derivatives, and in FMI 3, event indicators."""
    if version == 2:
        return '<Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>'
    structure = ""
    for reference in range(FIRST_DERIVATIVE, FIRST_DERIVATIVE + len(state_names)):
        structure += f'<ContinuousStateDerivative valueReference="{reference}"/>'
    if events:
        structure += '<EventIndicator valueReference="0"/>'
    return structure


def description(version, kind, *, array, internal, events):
    """The text of modelDescription.xml."""
    state_names = ["x"] if array else ["x1", "x2"]
    abilities = 'canHandleVariableCommunicationStepSize="true"'
    if version == 3 and internal:
        abilities += f' fixedInternalStepSize="{internal}"'
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="m" guid="0" '
        f'instantiationToken="0" numberOfEventIndicators="{int(events)}">'
        f'<{kind} modelIdentifier="m" {abilities}/>'
        f'<DefaultExperiment stepSize="{internal or 0.1}"/>'
        f"<ModelVariables>{model_variables(version, state_names, array)}</ModelVariables>"
        f"<ModelStructure>{model_structure(version, state_names, events)}</ModelStructure>"
        "</fmiModelDescription>"
    )


def stubs():
    """C functions that do nothing, for all that FMPy looks for and `SOURCE` does not define."""
    wrappers = fmi2.FMU2Model, fmi2.FMU2Slave, fmi3.FMU3Model, fmi3.FMU3Slave
    names = {name for wrapper in wrappers for name in dir(wrapper) if re.match("fmi[23]", name)}
    defined = re.findall(r"(?:BOTH\(|, |\*fmi\d)([A-Z][a-z]\w+)", SOURCE)
    missing = [name for name in names if re.sub("^fmi[23]", "", name) not in defined]
    return "".join(f"int {name}(void) {{ return 0; }}\n" for name in missing)


def build(
    folder, version, kind, force="U - X1", *, condition="0", fails="0", internal=0, array=False
):
    """The path of a new unit with dx1/dt = x2 and dx2/dt = `force`.

    Args:
        folder: Where it is built. A file named "freed" appears there when an instance is freed.
        version: Of FMI, 2 or 3.
        kind: "ModelExchange" or "CoSimulation".
        force: C in X1, X2, U and m->on, which is `condition` as of the last event.
        condition: C, as `force` is.
        fails: C that is true where the unit reports an error.
        internal: A step in seconds of which it takes only whole ones, or 0 for none.
        array: Whether the two states are one variable.
    """
    macros = {
        "FORCE": force,
        "CONDITION": condition,
        "FAILS": fails,
        "INTERNAL": internal,
        "SIZE": 2 if array else 1,
        "FREED": f'"{folder / "freed"}"',
    }
    flags = [f"-D{name}=({value})" for name, value in macros.items()]
    (folder / "m.c").write_text(SOURCE + stubs())
    subprocess.run(["cc", "-shared", "-fPIC", *flags, "m.c", "-o", "m.so"], cwd=folder, check=True)

    xml = description(version, kind, array=array, internal=internal, events=condition != "0")
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(folder / "m.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", xml)
        archive.write(folder / "m.so", f"binaries/{platform}/m.so")
    return folder / "m.fmu"
