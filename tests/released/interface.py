"""List what a program can rely on: commands, flags, Python names, JSON keys and columns."""

import contextlib
import inspect
from collections import defaultdict

import click
import numpy as np

import lunfit_hpc as lf
from lunfit_hpc.cli import lunfit
from tests.released.cases import CASES


def commands(command=lunfit, path=("lunfit",)):
    """Every command, under the words that call it."""
    found = {" ".join(path): command}
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            found |= commands(command.get_command(context, name), (*path, name))
    return found


def flags():
    """Each command's flags. One that takes a value ends in `=`, followed by each choice."""
    found = {}
    for name, command in commands().items():
        found[name] = []
        for option in (each for each in command.params if isinstance(each, click.Option)):
            values = [f"={choice}" for choice in ("", *getattr(option.type, "choices", ()))]
            for flag in option.opts + option.secondary_opts:
                found[name] += [flag] if option.is_flag else [flag + value for value in values]
    return found


def json_keys(outputs):
    """The keys of every object in the JSON of each command, over all of its cases."""
    found = defaultdict(dict)

    def visit(value, place):
        if isinstance(value, dict):
            found[place] |= dict.fromkeys(value)
            for key, item in value.items():
                visit(item, f"{place}.{key}")
        elif isinstance(value, list):
            for item in value:
                visit(item, f"{place}[]")

    for name, output in outputs.items():
        visit(output["json"], f"{_command(name)} ")
    return {place.strip(): list(keys) for place, keys in sorted(found.items()) if keys}


def columns(outputs):
    """The columns of every table that the cases write."""
    return {
        f"{name} {table}": list(content)
        for name, output in outputs.items()
        for table, content in output["tables"].items()
    }


def _command(case):
    words = CASES[case].command.split()
    return " ".join(words[: 2 if words[0] == "simulate" else 1])


def objects(folder):
    """The package, and one of each object that it makes, after the cases have run in `folder`."""
    with contextlib.chdir(folder):
        injections = lf.read_injections("in/injections.csv")
        selection = lf.Selection.from_injections(injections, calibrate=True, method="direct")
        result = lf.fit([3.0, 4.0, 5.0], selection, obs_time=100, models="lognormal")
        likelihood = lf.Likelihood("lognormal", [3.0], selection, max_pulses=10)
        on, off = np.loadtxt("in/rotations.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
        nulling = lf.measure_nulling(on, off, emission="gaussian")
        sweep = lf.run_sweep("in/job.toml", "sweep", repeats=1, plot_format=None)
        return {
            "lf": lf,
            "InputError": lf.InputError("message"),
            "Group": result.groups[0],
            "Likelihood": likelihood,
            "Model": likelihood.model,
            "Model.priors[name]": likelihood.model.priors["mu"],
            "Result": result,
            "Result.models[name]": result.models["lognormal"],
            "Result.warnings[i]": result.warnings[0],
            "Result.pulses": result.pulses,
            "Selection": selection,
            "Selection.calibration": selection.calibration,
            "Selection.curve": selection.curve,
            "read_pulses()": lf.read_pulses("in/pulses.csv"),
            "read_injections()": injections,
            "simulate_injections()": lf.simulate_injections(selection, [1, 2], 3),
            "simulate_pulses()": lf.simulate_pulses("exponential", [1], selection, n_total=9),
            "measure_nulling()": nulling,
            "measure_nulling().noise": nulling.noise,
            "run_survey()": lf.run_survey("in/catalogue.csv", "survey", plot_format=None),
            "run_sweep()": sweep,
            "run_sweep().scores[i]": sweep.scores[0],
        }


def members(folder):
    """For each object its public members, with the parameters of those that can be called."""
    found = {}
    for owner, instance in objects(folder).items():
        names = [name for name in dir(instance) if name[0] != "_" and not hasattr(ValueError, name)]
        names += ["__version__"] * (owner == "lf") + ["__call__"] * callable(instance)
        found[owner] = [name + _parameters(getattr(instance, name)) for name in names]
    return found


def _parameters(member):
    """A signature without its types, and with `...` for any default."""
    # A Result is made by `fit` and `load`; its constructor takes private arguments.
    if not (inspect.isroutine(member) or inspect.isclass(member)) or member is lf.Result:
        return ""
    try:
        parameters = inspect.signature(member).parameters.values()
    except ValueError:  # an exception without a constructor of its own
        return ""
    bare = [
        inspect.Parameter(p.name, p.kind, default=p.empty if p.default is p.empty else ...)
        for p in parameters
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "...")
