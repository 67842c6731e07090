"""The image without Docker: the Dockerfile's own instructions, carried out in a temporary folder."""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from string import Template

import pytest

ROOT = Path(__file__).parents[2]
ARCHITECTURE = "amd64" if platform.machine() in ("x86_64", "AMD64") else "arm64"


class Image:
    def __init__(self, folder):
        self.folder, self.prefix = folder, folder / "opt" / "mmdew"
        self.variables = {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.defpath, os.environ["PATH"]])}
        self.instructions = {}
        text = (ROOT / "deploy" / "Dockerfile").read_text().replace("\\\n", " ").replace("${TARGETARCH}", ARCHITECTURE)
        text = re.sub(r"(?<=[ =])(?=/opt/mmdew|/src)", str(folder), text)
        arguments, skipping = {}, False
        for instruction, rest in re.findall(r"^([A-Z]+) (.*)", text, re.MULTILINE):
            self.instructions[instruction] = rest
            if instruction == "FROM":
                skipping = " AS base-" in rest and not rest.endswith(ARCHITECTURE)
            elif not skipping:
                self._carry_out(instruction, rest, arguments)
        shutil.rmtree(self.instructions["WORKDIR"])

    def _carry_out(self, instruction, rest, arguments):
        workdir = Path(self.instructions.get("WORKDIR", self.folder))
        workdir.mkdir(exist_ok=True)
        if instruction in ("ENV", "ARG"):
            pairs = shlex.split(Template(rest).substitute(self.variables))
            (self.variables if instruction == "ENV" else arguments).update(pair.split("=", 1) for pair in pairs)
        elif instruction == "COPY" and not rest.startswith("--from"):
            *sources, target = rest.split()
            for source in sources:
                if (ROOT / source).is_dir():
                    shutil.copytree(ROOT / source, workdir / target, ignore=shutil.ignore_patterns("__pycache__"))
                else:
                    shutil.copy(ROOT / source, workdir / target)
        elif instruction == "RUN":
            subprocess.run(rest, shell=True, check=True, cwd=workdir, env=os.environ | self.variables | arguments)

    def start(self, command, variables=None, **options):
        """Start a command outside the checkout, with nothing of this process's environment."""
        environment = self.variables | {"HOME": str(self.folder / "home")} | (variables or {})
        return subprocess.Popen(command, cwd=self.folder, env=environment, text=True, **options)

    def files(self):
        return {path: path.stat().st_mtime_ns for path in self.folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    folder = tmp_path_factory.mktemp("image")
    yield Image(folder)
    shutil.rmtree(folder)
