# Sourced by tools/demo and tools/test: makes .venv if there is none, and puts it on the PATH.
cd "$(dirname "$0")/.."

if [ ! -x .venv/bin/pip ]; then
    found=
    for python in "${PYTHON:-python3}" python3.13 python3.12 python3.11; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            found=$python
            break
        fi
    done
    if [ -z "$found" ]; then
        echo "brakebci needs Python 3.11 to 3.13. Install it, or name it in the variable PYTHON." >&2
        exit 2
    fi
    "$found" -m venv .venv
fi
PATH="$PWD/.venv/bin:$PATH"

# install_once STAMP PIP_ARGUMENT...: installs again only when pyproject.toml has changed.
install_once() {
    stamp=".venv/installed-$1"
    shift
    if ! cmp -s pyproject.toml "$stamp"; then
        echo "Installing into .venv: $*" >&2
        pip install --quiet "$@" >&2
        cp pyproject.toml "$stamp"
    fi
}
