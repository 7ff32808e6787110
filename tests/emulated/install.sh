# How windows.sh and arm.sh install what they need, on x86 Debian or Ubuntu. They run in the checkout.

debian_packages() {
    dpkg --status "$@" >/dev/null 2>&1 && return
    local as_root=""
    [ "$(id -u)" = 0 ] || as_root=sudo
    $as_root apt-get update -qq
    $as_root apt-get install -y -qq --no-install-recommends "$@"
}

# foreign_python FOLDER CONDA_PLATFORM WHEEL_PLATFORM SITE_PACKAGES REQUIREMENT...
foreign_python() {
    local home=$1 conda_platform=$2 wheel_platform=$3 site=$4
    shift 4
    [ "$home/installed" -nt pyproject.toml ] && return
    if ! command -v micromamba >/dev/null; then
        echo "Python for $conda_platform comes from conda-forge. Install micromamba first." >&2
        exit 1
    fi
    [ -d "$home/python" ] || micromamba create --yes --quiet --prefix "$home/python" \
        --channel conda-forge --platform "$conda_platform" --no-pyc python=3.11

    # Unlike pip, uv also chooses the dependencies as the other system would.
    .venv/bin/python -m pip install --quiet uv
    .venv/bin/uv pip install --quiet --python .venv/bin/python --python-version 3.11 \
        --python-platform "$wheel_platform" --target "$home/python/$site" --editable "$@"
    touch "$home/installed"
}
