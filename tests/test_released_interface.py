"""What version 0.1.0 offered is still there: public names, members, arguments, flags, and what its notebooks import.

released_interface.json was written once, by running this file with that version on the path. Never write it again
from later code: add another file for another release.
"""

import ast
import dataclasses
import inspect
import json
import pkgutil
from importlib import import_module
from pathlib import Path

import pytest
import typer

import msmodel
from msmodel import bundled
from msmodel.cli import app

RECORD = Path(__file__).with_name("released_interface.json")
RELEASED = json.loads(RECORD.read_text(encoding="utf-8")) if __name__ != "__main__" else {"names": {}}


def arguments(thing):
    """As a signature is written, with `=` for any default: "model, basis=, *, seed=, **other"."""
    if hasattr(thing, "model_fields"):
        fields = thing.model_fields.items()
        return ", ".join(["*", *(f"{each.alias or name}{'' if each.is_required() else '='}" for name, each in fields)])
    try:
        signature = inspect.signature(thing)
    except (TypeError, ValueError):
        return ""
    bare = [
        each.replace(annotation=each.empty, default=each.empty if each.default is each.empty else ...)
        for each in signature.parameters.values()
    ]
    return str(inspect.Signature(bare))[1:-1].replace("Ellipsis", "")


def members(kind):
    ours = [each for each in kind.__mro__ if each.__module__.startswith("msmodel")]
    names = {name for each in ours for name in (*vars(each), *getattr(each, "__annotations__", ()))}
    for each in ours:  # Attributes that its methods set.
        nodes = ast.walk(ast.parse(inspect.getsource(each))) if not dataclasses.is_dataclass(each) else ()
        stored = [node for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)]
        names |= {node.attr for node in stored if ast.unparse(node.value) == "self"}
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def describe(thing):
    if not inspect.isclass(thing):
        return {"()": arguments(thing)} if callable(thing) else {}
    methods = {name: getattr(thing, name, None) for name in members(thing)}
    return {"()": arguments(thing)} | {
        name: arguments(each) if callable(each) else "" for name, each in methods.items()
    }


def flags():
    commands = typer.main.get_command(app).commands
    return {name: [flag for each in command.params for flag in each.opts] for name, command in commands.items()}


def breaks(old, new):
    """The ways in which a call that fits the old signature could fail on the new."""
    old, new = ([each for each in text.split(", ") if each not in ("", "/")] for text in (old, new))

    def positional(names):
        return [each.rstrip("=") for each in names[: next((k for k, n in enumerate(names) if "*" in n), len(names))]]

    lost = [each for each in old if each != "*" and each not in new and f"{each}=" not in new]
    required = [each for each in new if each not in old and "*" not in each and not each.endswith("=")]
    moved = positional(new)[: len(positional(old))] != positional(old)
    return [*(f"lost {each}" for each in lost), *(f"needs {each}" for each in required), *["reordered"] * moved]


@pytest.mark.parametrize("module", RELEASED["names"])
def test_released_names_keep_their_members_and_arguments(module):
    faults = []
    for name, old in RELEASED["names"][module].items():
        if not hasattr(import_module(module), name):
            faults.append(f"{name} is gone")
            continue
        new = describe(getattr(import_module(module), name))
        for member, signature in old.items():
            found = breaks(signature, new[member]) if member in new else ["is gone"]
            faults += [f"{name}.{member}: {fault}" for fault in found]
    assert not faults, "\n".join(faults)


def test_released_commands_keep_their_flags():
    now = flags()
    assert {name: [flag for flag in now[name] if flag in old] for name, old in RELEASED["flags"].items()} == RELEASED[
        "flags"
    ]


@pytest.mark.parametrize(
    ("new", "found"),
    [
        ("a, b=, d=, *, c=", []),
        ("a, b, *, c=", ["lost b=", "needs b"]),
        ("a, *, b=, c=", ["reordered"]),
        ("a, b=", ["lost c="]),
    ],
)
def test_a_break_is_seen(new, found):
    assert breaks("a, b=, *, c=", new) == found


def test_a_benefit_keeps_what_the_released_notebook_of_loomis_reads():
    cover = msmodel.Contract(term=5, benefits={"care": {"while_in": "ill", "amount": 10, "escalation": 0.5}})
    scale, shape = cover.benefits["care"].escalated
    assert scale.evaluate({}) * shape.evaluate({"time": 2.5}) == pytest.approx(22.5)


if __name__ == "__main__":
    packages = ["msmodel", *(each.name for each in pkgutil.walk_packages(msmodel.__path__, "msmodel.") if each.ispkg)]
    names = {each: set(getattr(import_module(each), "__all__", ())) for each in packages}
    names["msmodel.cluster"] = {"connect", "ordered_map"}
    for path in bundled.root().glob("notebooks/*.ipynb"):
        for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
            for node in ast.walk(ast.parse("".join(cell["source"]))) if cell["cell_type"] == "code" else ():
                if isinstance(node, ast.ImportFrom) and node.module.startswith("msmodel"):
                    names.setdefault(node.module, set()).update(each.name for each in node.names)
    names["msmodel"].discard("charts")
    names["msmodel.charts"] = {
        name
        for path in bundled.root().glob("notebooks/*.ipynb")
        for name in dir(import_module("msmodel.charts"))
        if f"charts.{name}" in path.read_text(encoding="utf-8")
    } | names.get("msmodel.charts", set())
    found = {
        module: {name: describe(getattr(import_module(module), name)) for name in sorted(names[module])}
        for module in sorted(names)
        if names[module]
    }
    RECORD.write_text(json.dumps({"flags": flags(), "names": found}, indent=1) + "\n", encoding="utf-8")
