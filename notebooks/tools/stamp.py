"""Make install_cell.py the first code cell of every notebook, and clear what a run left behind."""

from pathlib import Path

import nbformat

TOOLS = Path(__file__).resolve().parent


def stamp(path: Path, install_cell: str) -> None:
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    if not code or code[0].source.partition("\n")[0] != install_cell.partition("\n")[0]:
        place = notebook.cells.index(code[0]) if code else len(notebook.cells)
        code.insert(0, nbformat.v4.new_code_cell(id="install"))
        notebook.cells.insert(place, code[0])
    code[0].source = install_cell
    for cell in code:
        cell.update(outputs=[], execution_count=None, metadata={})
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sorted(TOOLS.parent.glob("*.ipynb")):
        stamp(path, (TOOLS / "install_cell.py").read_text(encoding="utf-8").strip())
