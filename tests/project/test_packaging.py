"""The wheel holds the whole product and works away from the checkout."""

import collections
import configparser
import email
import os
import re
import subprocess
import sys
import typing
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement

import jaxinv as ji

ROOT = Path(__file__).parents[2]
JAX = ("jax", "jaxlib")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A directory with the unpacked wheel, which is all that installing one amounts to."""
    directory = tmp_path_factory.mktemp("wheel")
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(directory), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(directory / "site")
    return directory / "site"


@pytest.fixture(scope="module")
def dist_info(installed):
    return installed / f"jaxinv-{ji.__version__}.dist-info"


def python(code, **options):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def files(directory):
    paths = (path for path in directory.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(directory) for path in paths if path.is_file()}


def test_the_wheel_holds_both_packages_and_nothing_else(installed, dist_info):
    assert {path.name for path in installed.iterdir()} == {
        "jaxinv",
        "jaxinv_kernels",
        dist_info.name,
    }
    assert files(installed / "jaxinv") == files(ROOT / "jaxinv")
    assert files(installed / "jaxinv_kernels") == files(ROOT / "kernels" / "jaxinv_kernels")
    assert (installed / "jaxinv" / "py.typed").exists()
    assert (dist_info / "licenses" / "LICENSE").exists()


def test_installing_keeps_an_existing_jax(dist_info):
    metadata = email.message_from_bytes((dist_info / "METADATA").read_bytes())
    requirements = map(Requirement, metadata.get_all("Requires-Dist"))
    (jax,) = (each for each in requirements if each.marker is None and each.name in JAX)
    assert not jax.extras
    assert {specifier.operator for specifier in jax.specifier} == {">="}
    assert {"cuda", "tpu"} <= set(metadata.get_all("Provides-Extra"))


def test_the_installed_command_solves_an_example(installed, dist_info, tmp_path):
    entry_points = configparser.ConfigParser()
    entry_points.read(dist_info / "entry_points.txt")
    module, function = entry_points["console_scripts"]["jaxinv"].split(":")

    def jaxinv(*arguments):
        code = f"""if True:
            import sys, {module} as command
            assert command.__file__.startswith({str(installed)!r})
            sys.argv[1:] = {arguments!r}
            command.{function}()"""
        return python(code, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(installed)})

    (tmp_path / "p.toml").write_text(jaxinv("example", "single-supplier"))
    assert "35.0215" in jaxinv("solve", "p.toml")


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    python("""if True:
        import sys, jax
        before = dict(jax.config.values)
        import jaxinv
        jaxinv.solve, jaxinv.load_problem, jaxinv.demand
        assert before.items() <= jax.config.values.items()
        assert not {"typer", "rich", "matplotlib", "pandas"} & set(sys.modules)""")


def test_every_public_name_loads_and_is_known_to_type_checkers():
    source = Path(ji.__file__).read_text()
    assert set(re.findall(r"from jaxinv\S* import (\w+) as", source)) == set(ji.__all__) > {"solve"}
    for name in ji.__all__:
        assert getattr(ji, name).__doc__ or name == "Policy"  # A type alias cannot have one.
        assert f"import {name} as {name}\n" in source
        assert name in dir(ji)
    with pytest.raises(AttributeError, match="no attribute 'slove'"):
        ji.slove  # noqa: B018


def test_no_source_folder_but_the_command_line_has_more_than_16_files():
    sources = [*(ROOT / "jaxinv").rglob("*.py"), *(ROOT / "kernels").rglob("*.py")]
    counts = collections.Counter(path.parent.relative_to(ROOT).as_posix() for path in sources)
    assert {"jaxinv/_exact/grid", "kernels/jaxinv_kernels"} <= counts.keys()
    assert {folder for folder, count in counts.items() if count > 16} <= {"jaxinv/_cli"}


def test_the_types_of_results_and_policies_can_be_named():
    assert typing.get_type_hints(ji.evaluate)["return"] is ji.Evaluation
    assert ji.Solution.__annotations__["policy"] is ji.TablePolicy
    assert ji.Simulation.__annotations__["trajectories"] == ji.Trajectories | None
    assert ji.Policy in typing.get_args(typing.get_type_hints(ji.simulate)["policy"])
