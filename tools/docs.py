"""Build the site in _docs/: nbdev prepares the notebooks in _proc/, and smalldocs renders them."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from execnb.shell import CaptureShell
from fastcore.nbio import read_nb, write_nb
from links import faults
from nbdev import processors
from nbdev.frontmatter import FrontmatterProc

ROOT = Path(__file__).resolve().parents[1]
STAGED, SITE = ROOT / "_proc", ROOT / "_docs"
REFERENCE = STAGED / "guides" / "api.ipynb"  # run afresh; other pages show their stored outputs


def defined(cell):
    """The functions and classes that a cell defines, or failing those its constants."""
    body = ast.parse(cell.source).body
    names = [node.name for node in body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    targets = [target for node in body if isinstance(node, ast.Assign) for target in node.targets]
    targets += [node.target for node in body if isinstance(node, ast.AnnAssign)]
    return names or [ast.unparse(target) for target in targets]


def fold(cell, summary):
    cell.source = f'#| code-fold: true\n#| code-summary: "{summary}"\n{cell.source}'
    cell.directives_ = {}


def fold_exports(cell):
    """Fold an `export` cell under the names that it defines, where nbdev would drop it."""
    exported = cell.cell_type == "code" and cell.directives_.keys() & {"export", "hide"}
    if exported == {"export"} and (names := defined(cell)):
        fold(cell, f"Source of {', '.join(names)}")


def fold_imports(notebook):
    """Fold the cells of several imports, so that a page starts with its prose."""
    for cell in notebook.cells:
        body = cell.parsed_() or []
        only_imports = all(isinstance(node, ast.Import | ast.ImportFrom) for node in body)
        if len(body) > 3 and only_imports and not cell.directives_:
            fold(cell, "Imports")


class Pages(processors.FilterDefaults):
    """nbdev's steps, less its guessed links and its signatures, which the reference has."""

    def base_procs(self):
        return [
            FrontmatterProc,
            processors.strip_ansi,
            processors.hide_line,
            fold_exports,
            processors.rm_export,
            processors.clean_magics,
            processors.hide_,
        ]


def main():
    os.chdir(ROOT)
    for folder in (STAGED, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "nbs", STAGED, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    for path in sorted(STAGED.rglob("*.ipynb")):
        notebook = read_nb(path)
        if path == REFERENCE:
            CaptureShell(path).run_all(notebook, exc_stop=True)
        Pages()(notebook)
        if path.parent.name != "guides":  # there the reader types along, and needs them
            fold_imports(notebook)
        front = notebook.cells[0]  # smalldocs names a page after its notebook, and objects to this
        front.source = re.sub(r"^output-file: .*\n", "", front.source, flags=re.M)
        write_nb(notebook, path)
    smalldocs = Path(sys.executable).with_name("smalldocs")
    if subprocess.run([smalldocs, "render", "--strict", STAGED]).returncode:
        sys.exit("The site did not render cleanly.")
    shutil.move(STAGED / "_docs", SITE)
    if found := list(faults(SITE)):
        sys.exit("\n".join(found))
    print(f"Every link is sound. Open {SITE / 'index.html'}")


if __name__ == "__main__":
    main()
