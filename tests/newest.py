"""Print the path of the newest Python on this machine, if it is newer than the one running."""

import os
import re
import subprocess
import sys
from pathlib import Path

PROBE = "import ensurepip, sys; assert sys.version_info[3] == 'final'; print(*sys.version_info[:3])"


def candidates():
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for folder in (*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")):
        yield from (p for p in folder.glob("python3.*") if re.fullmatch(r"python3\.\d+", p.name))


def version(path):
    """A pyenv shim fails unless its version is selected, and then counts as none."""
    done = subprocess.run([path, "-c", PROBE], capture_output=True, text=True)
    return tuple(map(int, done.stdout.split())) if done.returncode == 0 else ()


newer = [path for path in candidates() if int(path.suffix[1:]) > sys.version_info.minor]
found, path = max(((version(path), path) for path in newer), default=((), None))
print(path if found else "")
