# Sourced by the launchers. Makes .venv and installs system libraries; does nothing when all is in place.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

RADIO_PACKAGES="libiio0 libad9361-0"
QT_PACKAGES="libgl1 libglib2.0-0 libfontconfig1 libdbus-1-3 libxkbcommon-x11-0 libx11-xcb1 libsm6 libice6
  libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0 libxcb-render-util0 libxcb-shape0
  libxcb-xinerama0 libxcb-xfixes0 libxcb-xkb1 fonts-dejavu-core"

# Messages go to standard error, so that --json output stays clean on a first start.
note() { echo "$*" >&2; }

# debian_packages NAME...: install those that are missing. Fails where that is not possible.
debian_packages() {
  command -v dpkg-query >/dev/null || return 0
  local present name missing=() as_root=()
  present=$(dpkg-query -W -f '${db:Status-Status} ${Package}\n' 2>/dev/null)
  for name in "$@"; do
    grep -qxE "installed $name(t64)?" <<<"$present" || missing+=("$name")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  if [ "$(id -u)" != 0 ]; then
    as_root=(sudo)
    [ -t 0 ] || as_root+=(-n)
  fi
  note "Installing system packages: ${missing[*]}"
  "${as_root[@]}" apt-get update -qq >&2 || true
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >&2 || {
    note "That failed. As administrator, run: apt-get install ${missing[*]}"
    return 1
  }
}

new_venv() {
  local python
  for python in ${PYTHON:-} python3 python3.13 python3.12 python3.11; do
    if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      "$python" -c 'import ensurepip' 2>/dev/null || debian_packages python3-venv
      note "Making $venv"
      "$python" -m venv --clear "$venv" >&2
      return
    fi
  done
  note "Python 3.11 or later is needed. Install it, or name it in PYTHON."
  return 1
}

# python_packages [EXTRAS]: the stamp is written last, so an interrupted install is done again.
python_packages() {
  local extras=${1:-} wanted stamp
  wanted="$root $(cksum <"$root/pyproject.toml")"
  stamp=$venv/.installed${extras:+-$extras}
  if [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && [ -x "$venv/bin/python" ] && [ -x "$venv/bin/mimo-testbed" ] &&
    "$venv/bin/python" -c 'from importlib.util import find_spec as f; exit(not all(map(f, "numpy scipy numba pydantic typer rich".split())))'; then
    return
  fi
  # pip cannot tell a half-unpacked package from a whole one, so only a finished .venv is added to.
  if [ -e "$venv/.installing" ] || ! grep -qsF "$root " "$venv/.installed" || ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
    new_venv
  fi
  note "Installing Python packages. This takes a minute or two, once."
  touch "$venv/.installing"
  "$venv/bin/python" -m pip install --quiet --disable-pip-version-check ${CI:+--no-compile} --editable "$root${extras:+[$extras]}" >&2
  rm "$venv/.installing"
  echo "$wanted" | tee "$venv/.installed" >"$stamp"
}
