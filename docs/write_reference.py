"""Writes reference.md from the docstrings of the public names. A test checks that it is current."""

import inspect
import re
import textwrap
from pathlib import Path

import scipy_ipm

NAMES = (
    "ripopt_method", "patch_scipy", "SumOfSquares", "verify", "covariance", "confidence_intervals",
    "sensitivity", "plot_convergence",
)  # fmt: skip
HEAD = """# Reference

Everything is imported from `scipy_ipm`. `ripopt` is `ripopt_method`, and `ripopt_shgo` is the same
method for use inside `scipy.optimize.shgo`. The [options](options.md) and the
[fields of a result](results.md) have their own pages.
`python docs/write_reference.py` writes this one.
"""


def signature(name):
    """The call, without its annotations."""
    given = inspect.signature(getattr(scipy_ipm, name)).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in given]
    return textwrap.fill(f"{name}{inspect.Signature(bare)}", 96, subsequent_indent="    ")


def entries(text):
    """A numpydoc list as a Markdown one."""
    for entry in re.split(r"\n(?=\S)", text.strip()):
        head, _, body = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        yield f"- `{name}`{f' ({kind})' * bool(kind)}: {' '.join(body.split())}"


def section(name):
    text = inspect.getdoc(getattr(scipy_ipm, name)).replace("``", "`")
    summary, *parts = re.split(r"\n(\w[\w ]*)\n-{4,}\n", text)
    blocks = [f"## {name}", f"```text\n{signature(name)}\n```", summary.strip()]
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        if title == "Examples":
            blocks.append(f"```text\n{body.strip()}\n```")
        else:
            blocks += [
                f"**{title}**",
                body.strip() if title == "Notes" else "\n".join(entries(body)),
            ]
    return "\n\n".join(blocks)


def page():
    return "\n".join([HEAD, *(section(name) + "\n" for name in NAMES)])


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(page(), encoding="utf-8")
