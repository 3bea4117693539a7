"""The public signatures as plain data. Run in a release's checkout, it prints that release's."""

import inspect
import json

import sirl_torch as sirl


def public_members():
    for name in sirl.__all__:
        yield name, (public := getattr(sirl, name))
        for base in getattr(public, "__mro__", ()):
            for member in vars(base) if base.__module__.startswith("sirl_torch") else ():
                if not member.startswith("_") or member == "__call__":
                    yield f"{name}.{member}", getattr(public, member)


def signature(member):
    """Such as "x y=1 * z **": a star ends the positional ones. Empty for an attribute."""
    try:
        parameters = inspect.signature(member).parameters.values()
    except (TypeError, ValueError):
        return ""
    words = []
    for p in parameters:
        words += ["*"] * (p.kind == p.KEYWORD_ONLY and "*" not in words)
        plain = isinstance(p.default, int | float | str | None)
        default = "" if p.default is p.empty else f"={p.default if plain else '...'}"
        words.append({p.VAR_POSITIONAL: "*args", p.VAR_KEYWORD: "**"}.get(p.kind, p.name + default))
    return " ".join(word.replace(" ", "_") for word in words)


if __name__ == "__main__":
    print(json.dumps({name: signature(member) for name, member in public_members()}, indent=0))
