"""How the released interface and the saved models in `data` are described, for comparing with today's."""

import argparse
import inspect

import numpy as np
import pandas as pd


def signature(thing):
    """Each argument's name, kind and default."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else getattr(p.default, "__name__", repr(p.default))]
        for p in parameters
    ]


def flags(parser):
    """Each command's flags, with their defaults and choices."""
    commands = next(action for action in parser._actions if isinstance(action, argparse._SubParsersAction)).choices
    return {
        name: {
            flag: {"default": action.default, "choices": sorted(action.choices or []), "values": action.nargs}
            for action in command._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, command in {"": parser, **commands}.items()
    }


def arguments(table, case):
    """What a saved model was fitted to: X, y and the exposure."""
    if "formula" in case:
        return table, None, {}
    X = table[case["columns"]].to_numpy() if case.get("bare") else table[case["columns"]]
    if case.get("padding"):
        X = np.c_[X, np.zeros((len(X), case["padding"]))]
    return X, table[case["target"]].to_numpy(), {"exposure": table.hours} if case.get("exposure") else {}


def answers(model, table, case):
    """What a model says of its table."""
    X, y, exposure = arguments(table, case)
    flagged = model.flagged(X, y, **exposure)
    return {
        "predictions": pd.Series(np.asarray(model.predict(X, **exposure))[::20]).tolist(),
        "coefficients": model.coef_table()[:12].reset_index().to_dict("list"),
        "flagged": flagged[["weight", "residual", "leverage", "reason"]].reset_index().to_dict("list"),
        "facts": {name: fact for name, fact in model.summary().facts.items() if name != "Certificate"},
    }


def cleaner_answers(cleaner, table, case):
    """What a cleaner says of its table: its suspects, and the rows that it changes."""
    given = table[case["columns"]]
    filled = cleaner.transform(given)
    changed = (filled != given).any(axis=1)
    return {
        "suspects": cleaner.suspects(given).to_dict("list"),
        "filled": filled[changed].reset_index().to_dict("list"),
    }


def verdicts(model, table, case):
    """What a model says of the sources of its fit, and of those of a later batch."""
    found = {"fit": model.sources_, "batch": model.check_sources(table[::2], sources=case["sources"])}
    return {name: frame.reset_index().astype({"source": str}).to_dict("list") for name, frame in found.items()}


def read_table(folder):
    """The table to which the models in a folder were fitted."""
    table = pd.read_csv(folder / "table.csv.gz")
    if "delivered" in table:
        table["delivered"] = pd.to_datetime(table.delivered)
    return table
