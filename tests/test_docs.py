"""The commands and code in README.md, docs/ and every --help are run, as a reader would run them.

Each page runs from top to bottom in an empty folder with a copy of jobs/. A `bash` or `python`
block is run, unless `norun` follows the language; with `file=NAME` it is saved. The tutorials are
notebooks, and have their own test. The commands, flags, names, files and links that a page
mentions must exist. A page gets a test for each of those kinds that it has.
"""

import ast
import functools
import importlib
import inspect
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import lunfit_hpc as lf
from tests.released.interface import commands

ROOT = Path(__file__).resolve().parents[1]
MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
FENCE = re.compile(r"^( *)```(\w*)([^\n]*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
SHELLS = ("bash", "sh")
COMMANDS = commands()
FLAGS_OF_OTHER_PROGRAMS = {
    "--constraint",
    "--seed-offset",
    "--mpi",
    "--kill-on-bad-exit",
    "--oom-kill-step",
    "--data",
}
# Examples of what a user's file may hold, and names from other programs.
NAMES_FROM_ELSEWHERE = {
    *("S_peak_mJy", "energy_erg_per_hz", "toa_mjd_bary"),
    *("e_Flux", "l_Flux", "fluence_err", "use_fluence", "flux_limit"),
    "injected_fluence",
    "measured_fluence",
    "Period_val",
    "MPI_Init",
    "FREQUENCY_START",
}
FILE_TYPES = (".py", ".csv", ".png", ".h5", ".toml", ".txt", ".fil", ".dat", ".fits", ".sf")
FOLDERS = ("lunfit_hpc", "kernels", "tests", "benchmarks", "jobs", "docs", ".ci")
FILES = [
    path
    for folder in FOLDERS
    for path in (ROOT / folder).rglob("*")
    if path.is_file() and not {"__pycache__", "out"} & set(path.relative_to(ROOT).parts)
]


def name_of(page):
    return str(page.relative_to(ROOT))


def blocks(page):
    for _, language, marks, code in FENCE.findall(page.read_text()):
        if marks.startswith("{code-cell}"):  # a notebook's, which Jupyter runs
            language, marks = "bash" if code.startswith("%%bash") else "python", "norun"
        yield language, marks.split(), textwrap.dedent(code)


def prose(page):
    return FENCE.sub("", page.read_text())


def quoted(page):
    """What the prose sets as code."""
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose(page))]


def shell_text(page):
    """The shell blocks and the quoted spans, without remarks or quoted values."""
    scripts = [code for language, _, code in blocks(page) if language in SHELLS]
    return re.sub(r"\\\n|#.*|'[^'\n]*'|\"[^\"\n]*\"", " ", "\n".join(scripts + quoted(page)))


def run(words, folder, script):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        words,
        cwd=folder,
        env=os.environ | {"PATH": path, "MPLBACKEND": "agg"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=600,
    )
    if done.returncode and sys.version_info < (3, 12) and "need sigpyproc" in done.stderr:
        pytest.skip("raw data need Python 3.12")
    assert done.returncode == 0, f"{script}\n{done.stdout[-2000:]}\n{done.stderr[-2000:]}"


def run_shell(script, folder):
    run(["bash", "-e", "-o", "pipefail", "-c", script], folder, script)


def steps(page):
    """The lines of one Python program that does what the page does, so its blocks share names."""
    for language, marks, code in blocks(page):
        saved = [mark.removeprefix("file=") for mark in marks if mark.startswith("file=")]
        if saved:
            yield f"_pathlib.Path({saved[0]!r}).parent.mkdir(parents=True, exist_ok=True)"
            yield f"_pathlib.Path({saved[0]!r}).write_text({code!r})"
        elif "norun" in marks:
            continue
        elif language in SHELLS:
            yield f"_subprocess.run(['bash', '-e', '-o', 'pipefail', '-c', {code!r}], check=True)"
        elif language == "python":
            yield f"exec(compile({code!r}, {page.name!r}, 'exec'))"


@pytest.mark.parametrize("page", [p for p in PAGES if any(steps(p))], ids=name_of)
def test_the_page_runs(page, tmp_path):
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    program = ["import pathlib as _pathlib, subprocess as _subprocess", *steps(page)]
    run([sys.executable, "-c", "\n".join(program)], tmp_path, page.name)


# Each of the next functions yields what a page mentions of one kind, and whether it exists.


def command_lines(page):
    for line in re.findall(r"(?<![\w-])lunfit +[a-z][^\n|;&>)]*", shell_text(page)):
        words = line.split()
        name = " ".join(words[:3]) if " ".join(words[:3]) in COMMANDS else " ".join(words[:2])
        command = COMMANDS.get("lunfit simulate tables" if name == "lunfit simulate" else name)
        used = set(re.findall(r" (--[\w-]+)", line))
        yield line, command is not None and used <= flags_of(command)


def flags(page):
    known = set().union(*map(flags_of, COMMANDS.values()))
    for span in quoted(page):
        for flag in re.findall(r"(?<!\S)--[a-z][\w-]*", span) if span.startswith("--") else ():
            yield flag, flag in known | FLAGS_OF_OTHER_PROGRAMS


def make_targets(page):
    for target in re.findall(r"^ *make ([a-z][\w-]*)", shell_text(page), re.MULTILINE):
        yield target, f"\n{target}:" in (ROOT / "Makefile").read_text()


def benchmarks(page):
    for name, arguments in re.findall(r"python -m (benchmarks[\w.]*)(.*)", shell_text(page)):
        path = ROOT / name.replace(".", "/")
        path = path / "__main__.py" if path.is_dir() else path.with_suffix(".py")
        source = path.read_text() if path.exists() else ""
        words = re.findall(r"(?<!\S)(?:--[\w-]+(?= |$)|[a-z]\w*(?= |$))", arguments)
        values = re.findall(r"--[\w-]+ (\S+)", arguments)
        yield name + arguments, path.exists() and all(w in source for w in words if w not in values)


def python_calls(page):
    """Each `lf.name`; and where a block that is not run calls one, its arguments."""
    for name in re.findall(r"\blf\.([\w.]*\w)", page.read_text()):
        yield name, exported(name) is not None
    for language, marks, code in blocks(page):
        nodes = ast.walk(ast.parse(code)) if language == "python" and "norun" in marks else ()
        for call in (node for node in nodes if isinstance(node, ast.Call)):
            package, _, name = ast.unparse(call.func).partition(".")
            if package == "lf":
                yield ast.unparse(call), accepts(exported(name), call)


def names(page):
    """Warning codes, keys, columns and arguments, which must occur in the code or on the page."""
    own = set(re.findall(r"\w+", " ".join(code for _, _, code in blocks(page))))
    for span in quoted(page):
        if re.fullmatch(r"[A-Za-z]\w*(\.\w+)*(\(\w*\))?", span) and "_" in span:
            name = span.partition("(")[0]
            if Path(name).suffix not in FILE_TYPES and "MODEL" not in name:
                yield span, set(name.split(".")) <= own | NAMES_FROM_ELSEWHERE | words_in_the_code()


def files(page):
    """Source files, and any path within one of the project's folders."""
    own = " ".join(mark for _, marks, _ in blocks(page) for mark in marks)
    for path in re.findall(r"(?<![\w./:~$-])[\w.][\w./-]*", shell_text(page)):
        is_source = path.endswith(".py") and path not in own and path.lower() != "file.py"
        if is_source or ("/" in path and path.split("/")[0] in FOLDERS and "/out" not in path):
            found = any(f"/{path.rstrip('/')}/" in f"{file}/" for file in FILES)
            yield path, found or (ROOT / path).exists()


def links(page):
    for target, anchor in re.findall(r"\]\(([^):#]*)(#[^)]*)?\)", prose(page)):
        linked = page.parent / target if target else page
        yield target + anchor, linked.exists() and (not anchor or anchor[1:] in anchors(linked))


def flags_of(command):
    return {"--help"}.union(*(each.opts + each.secondary_opts for each in command.params))


def exported(name):
    return functools.reduce(lambda owner, part: getattr(owner, part, None), name.split("."), lf)


def accepts(function, call):
    try:
        inspect.signature(function).bind(*call.args, **{word.arg: None for word in call.keywords})
    except TypeError:
        return False
    return True


@functools.cache
def words_in_the_code():
    """With the release's lists, which spell out the names that the code builds from parts."""
    code = [
        p for p in FILES if p.suffix in (".py", ".sh", ".toml") and ROOT / "tests" not in p.parents
    ]
    sources = [*code, *ROOT.glob("tests/released/*.txt"), ROOT / "Makefile"]
    return {word for path in sources for word in re.findall(r"\w+", path.read_text())}


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text().lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


KINDS = (command_lines, flags, make_targets, benchmarks, python_calls, names, files, links)


def mentions_any(page, kind):
    return next(kind(page), None) is not None


@pytest.mark.parametrize(
    ("page", "kind"),
    [
        pytest.param(page, kind, id=f"{name_of(page)}-{kind.__name__}")
        for page in PAGES
        for kind in KINDS
        if mentions_any(page, kind)
    ],
)
def test_what_the_page_mentions_exists(page, kind):
    assert [mention for mention, exists in kind(page) if not exists] == []


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        (command_lines, "`lunfit fitt pulses.csv`"),
        (command_lines, "```bash norun\nlunfit fit pulses.csv \\\n  --dm 30\n```"),
        (flags, "`--no-such-flag 3`"),
        (make_targets, "`make nothing`"),
        (benchmarks, "`python -m benchmarks.validate_fit no_such_check`"),
        (benchmarks, "`python -m benchmarks.no_such_module`"),
        (python_calls, "`lf.Selection.from_nothing`"),
        (python_calls, "```python norun\nlf.fit(snr, selection, hours=2)\n```"),
        (names, "`no_such_warning`"),
        (files, "`io/no_such_module.py`"),
        (files, "`jobs/no_such_job.toml`"),
        (links, "[a page](no-such-page.md)"),
        (links, "[a section](#no-such-section)"),
    ],
)
def test_a_wrong_mention_is_noticed(kind, text, tmp_path):
    (tmp_path / "page.md").write_text(text + "\n")
    assert not all(exists for _, exists in kind(tmp_path / "page.md"))


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [name_of(page) for page in MANUAL if f"({name_of(page)})" not in readme] == []


def test_every_warning_is_in_the_reference():
    source = " ".join(path.read_text() for path in ROOT.glob("lunfit_hpc/**/*.py"))
    codes = set(re.findall(r'Notice\(\s*"(\w+)"', source))
    assert len(codes) > 50 and codes - set(quoted(ROOT / "docs/reference/warnings.md")) == set()


@pytest.fixture(scope="module")
def after_demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    shutil.copytree(ROOT / "jobs", folder / "jobs")
    run_shell("lunfit demo > printed.txt", folder)
    return folder


@pytest.mark.parametrize("name", COMMANDS)
def test_the_example_in_the_help_works(name, lunfit, after_demo, tmp_path):
    text = lunfit(*name.split()[1:], "--help").stdout
    example = re.search(r"^( *)Examples?:\n((?:\1 +.*\n)+)", text, re.MULTILINE)
    assert example, "the help has no example"
    assert name in example[2]
    shutil.copytree(after_demo, tmp_path, dirs_exist_ok=True)
    run_shell(textwrap.dedent(example[2]), tmp_path)


@pytest.mark.recorded
def test_the_demo_prints_what_the_readme_shows(after_demo):
    def without_numbers(text):
        return [" ".join(re.sub(r"\d[\d,.]*", "#", line).split()) for line in text.splitlines()]

    shown = next(code for language, _, code in blocks(PAGES[0]) if language == "text")
    printed = without_numbers((after_demo / "printed.txt").read_text())
    assert [line for line in without_numbers(shown) if line not in [*printed, "..."]] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("benchmarks/[a-z]*.py")), ids=lambda p: p.name)
def test_the_benchmark_imports(path):
    """The pages quote these programs, which are too slow to run here."""
    assert importlib.import_module(f"benchmarks.{path.stem}").__doc__
