# Sourced by the other tools. `prepare EXTRAS` makes .venv, installs the project with these extras and puts it on PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

prepare() {
  local venv=$root/.venv python=${PYTHON:-python3}
  local stamp=$venv/.installed-$1
  if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
      echo "nh_mpi needs Python 3.11 or later; set PYTHON to one" >&2
      exit 2
    fi
    echo "installing nh_mpi[$1] into $venv" >&2
    [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv" >&2
    (cd "$root" && "$venv/bin/python" -m pip install --quiet --no-compile --disable-pip-version-check --editable ".[$1]" >&2)
    cp "$root/pyproject.toml" "$stamp"
  fi
  export PATH=$venv/bin:$PATH
}
