# Sourced by the other scripts: finds a Python and keeps a virtual environment in step with pyproject.toml.
# $PYTHON chooses the interpreter of a new environment, and $VENV its folder (.venv by default).

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
venv=${VENV:-$root/.venv}
[[ $venv == /* ]] || venv=$PWD/$venv

fail() {
  echo "$*" >&2
  exit 1
}

# Prints the minor version of a Python 3 that runs and can make environments. A pyenv shim may do neither.
minor_version() {
  "$1" -c 'import ensurepip, sys, venv; assert sys.version_info[0] == 3; print(sys.version_info[1])' 2>/dev/null
}

pythons() {
  type -ap python3 python python3.{11..19} || true
  compgen -G "${PYENV_ROOT:-$HOME/.pyenv}/versions/3.*/bin/python3" || true
}

find_python() {
  local candidate minor
  while read -r candidate; do
    if minor=$(minor_version "$candidate") && ((minor >= 11)); then
      echo "$candidate"
      return
    fi
  done < <(if [[ -n ${PYTHON:-} ]]; then echo "$PYTHON"; else pythons; fi)
  fail "jaxprobit needs Python 3.11 or later with its venv module (python3-venv on Debian)," \
    "and ${PYTHON:-what is on PATH} is not that. Install one, or set PYTHON to its path."
}

# Usage: prepare [EXTRAS], such as "test,lint". Afterwards $python is the environment's interpreter.
prepare() {
  local extras=${1:-} base stamp wanted
  python=$venv/bin/python
  if ! "$python" -c 'import pip' 2>/dev/null; then
    base=$(find_python) || exit 1
    echo "Making $venv with $base" >&2
    if [[ -f $venv/pyvenv.cfg ]]; then
      "$base" -m venv --clear "$venv" # left half made, or its Python has gone
    else
      "$base" -m venv "$venv"
    fi
  fi
  stamp=$venv/.installed-${extras:-plain}
  wanted="$root $(cksum <"$root/pyproject.toml")"
  if [[ ! -f $stamp || $(<"$stamp") != "$wanted" ]]; then
    echo "Installing jaxprobit${extras:+[$extras]} in $venv" >&2
    "$python" -m pip install --quiet --disable-pip-version-check --editable "$root${extras:+[$extras]}" >&2
    echo "$wanted" >"$stamp"
  fi
}
