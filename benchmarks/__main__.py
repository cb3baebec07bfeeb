"""Run the benchmarks one after another, each in its own process and with the flags given here."""

import subprocess
import sys
from pathlib import Path

# One is no benchmark, and the other needs JAX's build for CUDA.
LEFT_OUT = "publish", "deviceless"

if __name__ == "__main__":
    failed = []
    for path in sorted(Path(__file__).parent.glob("[a-z]*.py")):
        if path.stem not in LEFT_OUT and '"__main__"' in path.read_text(encoding="utf-8"):
            command = [sys.executable, "-m", f"benchmarks.{path.stem}", *sys.argv[1:]]
            failed += [path.stem] if subprocess.run(command, check=False).returncode else []
    sys.exit(f"These ended with an error: {', '.join(failed)}." if failed else 0)
